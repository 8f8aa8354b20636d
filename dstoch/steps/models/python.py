"""A user's own simulator, as a model."""

import hashlib
import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, field_serializer, model_validator

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, ModelError, locate_errors, some_of, suggest
from dstoch.core.output import Output
from dstoch.engine.blocks import Arrays
from dstoch.inputs.spec import base_folder
from dstoch.inputs.user_functions import UserFunction, find_function, user_traceback
from dstoch.inputs.values import NotNegative
from dstoch.steps.models.model import Model, Parameters, check_output_names, common_step, naming_parameters

_TRIAL_RUNS = 8
_TRIAL_SEED = 0
_RUNS_FOR_A_STEP = 128
_VARIED_RUNS = 24  # that must differ from the median run, lest all be even by chance


class Python(Model):
    """`function(rng, times, **parameters)` is called once a replication, and returns a dict of arrays over `times`.

    It is "file.py:name", "module:name" or a callable. `resolution` gives the distance between an output's possible
    values, or 0 for a continuous one. Without it, trial runs show whether an output is a count.
    """

    type: Literal["python"] = "python"
    function: Any = Field(examples=['"model.py:simulate"'])
    resolution: dict[str, NotNegative] = Field(default_factory=dict)

    _function: UserFunction = PrivateAttr()
    _outputs: dict[str, Output] = PrivateAttr(default_factory=dict)
    _trial_digest: str = PrivateAttr("")
    _is_random: bool = PrivateAttr(True)

    @model_validator(mode="after")
    def _find(self) -> Self:
        if not hasattr(self, "_function"):
            with locate_errors("function"):
                self._function = find_function(self.function, base_folder())
        return self

    @field_serializer("function")
    def _describe(self, function: Any, info: Any) -> Any:
        """A store notes the source, and a few runs, which also show a change to a table or a constant that it uses."""
        if info.mode != "json":
            return function
        return {"name": self._function.label, "source": self._function.digest, "trial_runs": self._trial_digest}

    def check_parameters(self, parameters: Any) -> dict[str, float]:
        label = self._function.label
        try:
            signature = inspect.signature(self._function.load())
        except (TypeError, ValueError):  # a compiled function may have none
            return dict(parameters)
        named = list(signature.parameters.values())
        if not any(argument.kind is argument.VAR_KEYWORD for argument in named):
            known = [argument.name for argument in named[2:]]
            for name in parameters.keys() - set(known):
                advice = suggest(name, known, f"It is called as {label}(rng, times, {name}=...).")
                raise InputError(f"{label}{signature} takes no such parameter. {advice}", name)
        try:
            signature.bind(None, None, **parameters)
        except TypeError as error:
            raise InputError(f"{label}{signature} is called as {label}(rng, times, **parameters): {error}.") from None
        return dict(parameters)

    def tried(self, parameters: Parameters, times: Floats) -> Self:
        # The copy travels to workers, which get the function from its pickle.
        model = self.model_copy(update={"function": self._function.label})
        model._outputs = {}
        runs = model.simulate(parameters, times, _TRIAL_SEED, range(_TRIAL_RUNS))
        again = model.simulate(parameters, times, _TRIAL_SEED, range(_TRIAL_RUNS))
        with locate_errors("model", "function"):
            check_output_names(runs)
            if any(not np.array_equal(values, again.get(name, ())) for name, values in runs.items()):
                raise InputError(
                    f"{self._function.label} gave different results on the same random numbers. Draw them all from "
                    "its first argument, as in rng.normal(), and keep nothing between calls."
                )
        for name in self.resolution.keys() - runs.keys():
            raise InputError(f"is not an output. {suggest(name, runs)}", "model", "resolution", name)
        model._outputs = {name: self._described(name, values) for name, values in runs.items()}
        model._confirm_steps(runs, parameters, times)
        rounded = b"".join(name.encode() + runs[name].astype("<f4").tobytes() for name in sorted(runs))
        model._trial_digest = hashlib.sha256(rounded).hexdigest()[:24]
        model._is_random = self._draws(parameters, times)
        return model

    def _confirm_steps(self, runs: Arrays, parameters: Parameters, times: Floats) -> None:
        """A step other than 1, as of a percentage, needs more evidence than the first few runs."""
        names = [name for name in runs if name not in self.resolution and _step_of(runs[name]) not in (0, 1)]
        more = self.simulate(parameters, times, _TRIAL_SEED, range(_RUNS_FOR_A_STEP)) if names else {}
        for name in names:
            varied = (more[name] != np.median(more[name], axis=0)).any(axis=1).sum()
            if varied >= _VARIED_RUNS and len(np.unique(more[name])) > 2:
                self._outputs[name] = replace(self._outputs[name], step=_step_of(more[name]))

    def _draws(self, parameters: Parameters, times: Floats) -> bool:
        rng = np.random.Generator(np.random.Philox(key=_key(_TRIAL_SEED)))
        self._function.load()(rng, np.array(times, np.float64), **parameters)
        return bool(rng.bit_generator.state["state"]["counter"].any())

    def is_random(self) -> bool:
        return self._is_random

    def _described(self, name: str, values: Floats) -> Output:
        signs = set(np.sign(np.diff(values)).ravel().tolist()) - {0}
        output = Output(f"output {name}", "1", trend=int(signs == {1}) - int(signs == {-1}))
        if name in self.resolution:
            return replace(output, step=self.resolution[name], guessed=("trend",))
        return replace(output, step=float((values == np.rint(values)).all()), guessed=("trend", "step"))

    def outputs(self) -> dict[str, Output]:
        return self._outputs

    def holds_the_gil(self) -> bool:
        return True

    def replications_a_block(self) -> int:
        return 512

    def simulate(self, parameters: Parameters, times: Floats, seed: int, replications: range) -> Arrays:
        bits = np.random.Philox(key=_key(seed))
        rng, state, function = np.random.Generator(bits), bits.state, self._function.load()
        out = {name: np.empty((len(replications), len(times))) for name in self._outputs}
        with naming_parameters(parameters), locate_errors("function"):
            for row, replication in enumerate(replications):
                state["state"]["counter"][-1] = replication
                bits.state = state
                try:
                    returned = function(rng, np.array(times, np.float64), **parameters)
                except (Exception, SystemExit) as error:
                    raise InputError(f"{self._function.label} failed:\n{user_traceback(error)}") from None
                if not out and isinstance(returned, Mapping):
                    out = {name: np.empty((len(replications), len(times))) for name in returned}
                self._take(returned, out, row)
            for name, values in out.items():
                if not np.isfinite(values).all():
                    row, column = np.argwhere(~np.isfinite(values))[0]
                    found = f'{values[row, column]} for "{name}" at time {times[column]:g}'
                    raise ModelError(f"{self._function.label} returned {found}. Every value must be finite.")
        return out

    def _take(self, returned: Any, out: Arrays, row: int) -> None:
        label = self._function.label
        if not isinstance(returned, Mapping) or not returned:
            found = "an empty dict" if isinstance(returned, Mapping) else type(returned).__name__
            raise InputError(f'{label} must return a dict of arrays, such as {{"wear": values}}, not {found}.')
        if returned.keys() != out.keys():
            raise InputError(f"{label} returned {some_of(out)} in one run and {some_of(returned)} in another.")
        for name, rows in out.items():
            try:
                values = np.asarray(returned[name])
            except ValueError:
                values = np.empty(0, object)
            if values.dtype.kind not in "biuf":
                raise InputError(f'{label} must return an array of real numbers for "{name}".')
            if values.shape != rows.shape[1:]:
                raise InputError(
                    f'{label} must return one value of "{name}" for each of the {rows.shape[1]} times, '
                    f"not an array of shape {values.shape}."
                )
            rows[row] = values


def _step_of(values: Floats) -> float:
    return common_step(np.unique(values).tolist())


def _key(seed: int) -> int:
    return int.from_bytes(hashlib.blake2b(f"{seed}:python".encode(), digest_size=16).digest(), "little")
