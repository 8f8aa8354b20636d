"""A user's own simulator, as a model."""

import hashlib
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, InstanceOf, field_serializer

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, ModelError, locate_errors, some_of, suggest
from dstoch.core.output import Output
from dstoch.engine.blocks import Arrays
from dstoch.inputs.spec import Keys, base_folder, without
from dstoch.inputs.user_functions import UserFunction, find_function, user_traceback
from dstoch.inputs.values import NotNegative, written_as
from dstoch.steps.models.model import Model, Parameters, check_output_names, common_step, naming_parameters

_TRIAL_RUNS = 8
_TRIAL_SEED = 0
_RUNS_FOR_A_STEP = 128
_VARIED_RUNS = 24  # that must differ from the median run; with fewer, all could be even by chance


@dataclass(frozen=True)
class Trial:
    """What a few runs of a user's function showed."""

    outputs: dict[str, Output]
    digest: str  # of the runs, which also shows a change to a table or a constant that the function uses
    is_random: bool


class Python(Model):
    """Your own function, `function(rng, times, **parameters)`, which is called once for each replication.

    It draws all its random numbers from `rng`, a NumPy `Generator`. It returns a dict of outputs, each an array with a
    value for each of the `times`.

    Parameters
    ----------
    function
        A callable, or its name as "file.py:name" or "module:name".
    resolution
        For some outputs, the distance between their possible values, or 0 for a continuous one. For the others, trial
        runs show whether they are counts.

    Examples
    --------
    Wear at a random speed with a mean of 2 is 6 deep on average at time 3:

    >>> import dstoch
    >>> def wear(rng, times, speed):
    ...     return {"depth": rng.normal(speed, 0.1) * times}
    >>> result = dstoch.simulate(dstoch.Python(function=wear), {"speed": 2}, [1, 3], replications=2000)
    >>> result["depth_mean"].values.round(1)
    array([2., 6.])
    """

    type: Literal["python"] = "python"
    """Which model this is."""
    function: Annotated[object, written_as("string")] = Field(examples=['"model.py:simulate"'])
    """The function, as "file.py:name" or "module:name". It returns a dict of arrays, with a value for each time."""
    resolution: dict[str, NotNegative] = Field(default_factory=dict)
    """The distance between an output's possible values, or 0 for a continuous one. By default trial runs show it."""

    @cached_property
    def packed(self) -> UserFunction:
        """The function, with all that a worker needs to run it."""
        if isinstance(self.function, UserFunction):
            return self.function
        with locate_errors("function"):
            return find_function(self.function, base_folder())

    def check(self) -> None:
        _ = self.packed

    def as_table(self) -> dict[str, object]:
        return super().as_table() | {"function": self.packed}

    @field_serializer("function", when_used="json")
    def _describe(self, _function: object) -> dict[str, str]:
        trial_runs = self.trial.digest if isinstance(self, TriedPython) else ""
        return {"name": self.packed.label, "source": self.packed.digest, "trial_runs": trial_runs}

    def check_parameters(self, parameters: Parameters) -> None:
        label = self.packed.label
        try:
            signature = inspect.signature(self.packed.load())
        except (TypeError, ValueError):  # a compiled function may have none
            return
        named = list(signature.parameters.values())
        if not any(argument.kind is argument.VAR_KEYWORD for argument in named):
            known = [argument.name for argument in named[2:]]
            for name in parameters:
                if name not in known:
                    advice = suggest(name, known, f"It is called as {label}(rng, times, {name}=...).")
                    raise InputError(f"{label}{signature} takes no such parameter. {advice}", name)
        try:
            signature.bind(None, None, **parameters)
        except TypeError as error:
            raise InputError(f"{label}{signature} is called as {label}(rng, times, **parameters): {error}.") from None

    def tried(self, parameters: Parameters, times: Floats) -> "TriedPython":
        runs = self.simulate(parameters, times, _TRIAL_SEED, range(_TRIAL_RUNS))
        again = self.simulate(parameters, times, _TRIAL_SEED, range(_TRIAL_RUNS))
        with locate_errors("model", "function"):
            check_output_names(runs)
            if any(not np.array_equal(values, again.get(name, ())) for name, values in runs.items()):
                advice = "Draw them all from its first argument, as in rng.normal(), and keep nothing between calls."
                raise InputError(f"{self.packed.label} gave different results on the same random numbers. {advice}")
        for name in self.resolution:
            if name not in runs:
                raise InputError(f"is not an output. {suggest(name, runs)}", "model", "resolution", name)
        outputs = {name: self._guess_output(name, values) for name, values in runs.items()}
        for name, step in self._confirmed_steps(runs, parameters, times).items():
            outputs[name] = replace(outputs[name], step=step)
        rounded = b"".join(name.encode() + runs[name].astype("<f4").tobytes() for name in sorted(runs))
        rng = np.random.Generator(np.random.Philox(key=_key(_TRIAL_SEED)))
        self.packed.load()(rng, np.array(times, np.float64), **parameters)
        drew_numbers = bool(rng.bit_generator.state["state"]["counter"].any())
        trial = Trial(outputs, hashlib.sha256(rounded).hexdigest()[:24], drew_numbers)
        return TriedPython.read(self.as_table() | {"trial": trial})

    def _guess_output(self, name: str, values: Floats) -> Output:
        """Guess from the trial runs whether an output only rises or only falls, and whether it is a whole number."""
        signs = set(np.sign(np.diff(values)).ravel().tolist()) - {0}
        output = Output(f"output {name}", "1", trend=int(signs == {1}) - int(signs == {-1}))
        if name in self.resolution:
            return replace(output, step=self.resolution[name], guessed=("trend",))
        return replace(output, step=float((values == np.rint(values)).all()), guessed=("trend", "step"))

    def _confirmed_steps(self, runs: Arrays, parameters: Parameters, times: Floats) -> dict[str, float]:
        """Return the steps other than 1, as of a percentage, that the trial runs suggest and more runs bear out."""
        names = [name for name in runs if name not in self.resolution and _step_of(runs[name]) not in (0, 1)]
        more = self.simulate(parameters, times, _TRIAL_SEED, range(_RUNS_FOR_A_STEP)) if names else {}
        steps = {}
        for name in names:
            varied = (more[name] != np.median(more[name], axis=0)).any(axis=1).sum()
            if varied >= _VARIED_RUNS and len(np.unique(more[name])) > 2:
                steps[name] = _step_of(more[name])
        return steps

    def outputs(self) -> dict[str, Output]:
        return {}

    def holds_the_gil(self) -> bool:
        return True

    def replications_a_block(self) -> int:
        return 512

    def simulate(self, parameters: Parameters, times: Floats, seed: int, replications: range) -> Arrays:
        bits = np.random.Philox(key=_key(seed))
        rng, state, function = np.random.Generator(bits), bits.state, self.packed.load()
        out = {name: np.empty((len(replications), len(times))) for name in self.outputs()}
        with naming_parameters(parameters), locate_errors("function"):
            for row, replication in enumerate(replications):
                state["state"]["counter"][-1] = replication
                bits.state = state
                try:
                    returned = function(rng, np.array(times, np.float64), **parameters)
                except (Exception, SystemExit) as error:
                    raise InputError(f"{self.packed.label} failed:\n{user_traceback(error)}") from None
                if not out and isinstance(returned, Mapping):
                    out = {name: np.empty((len(replications), len(times))) for name in returned}
                self._copy_run(returned, out, row)
            for name, values in out.items():
                if not np.isfinite(values).all():
                    row, column = np.argwhere(~np.isfinite(values))[0]
                    found = f'{values[row, column]} for "{name}" at time {times[column]:g}'
                    raise ModelError(f"{self.packed.label} returned {found}. Every value must be finite.")
        return out

    def _copy_run(self, returned: object, out: Arrays, row: int) -> None:
        """Check what one call returned, and copy it into a row of each output."""
        label = self.packed.label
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
                wanted = f'one value of "{name}" for each of the {rows.shape[1]} times'
                raise InputError(f"{label} must return {wanted}, not an array of shape {values.shape}.")
            rows[row] = values


class TriedPython(Python):
    """A user's function that has been tried, so that its outputs are known. A step holds one in place of a `Python`.

    The step's other keys can be replaced without another trial. Replacing one of the model's own gives a `Python`.
    """

    trial: InstanceOf[Trial] = Field(exclude=True)
    """What the trial showed. It is no key."""

    @classmethod
    def read_again(cls, table: Keys) -> Python:  # type: ignore[override]
        return Python.read_again(table)

    def as_table(self) -> dict[str, object]:
        return without(super().as_table(), "trial")

    def tried(self, parameters: Parameters, times: Floats) -> "TriedPython":
        return self

    def outputs(self) -> dict[str, Output]:
        return self.trial.outputs


def _step_of(values: Floats) -> float:
    return common_step(np.unique(values).tolist())


def _key(seed: int) -> int:
    return int.from_bytes(hashlib.blake2b(f"{seed}:python".encode(), digest_size=16).digest(), "little")
