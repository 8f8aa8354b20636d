"""What limited data leave open about a system: its availability for draws of the fitted parameters."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, PrivateAttr

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors
from dstoch.core.statistic import BlockSummary
from dstoch.core.wording import format_count, format_estimate
from dstoch.engine.blocks import TaskBatch, Work, WorkInMemory
from dstoch.engine.estimate import TrialWork
from dstoch.methods.inference.input_uncertainty import MOSTLY_NOISE, remove_noise, uncertainty_band, variance_shares
from dstoch.steps.availability.step import Availability
from dstoch.steps.keys import SomeReplications, Spec, whole
from dstoch.steps.readings import derived_seed
from dstoch.steps.step import Answer, Covers, Step, described, estimate
from dstoch.steps.study.fits import Draws, Fitted, draw_parameters, fitted
from dstoch.steps.study.fitted_laws import AwaitingLaws, awaited_in, with_laws

OF_THE_DRAWS = (
    *(f"{name}_input_{side}" for name in ("availability", "unavailability_mean") for side in ("lower", "upper")),
    "uncertainty_share",
    "first_to_improve",
)
_RUNS_A_DRAW = 1000
_DRAWS_PER_BATCH = 200  # a killed run loses at most these
_MAX_LEFT_OUT = 0.02
_TOLERANCE = 1e-3  # of the exact method; far below the width of any band
_TABLE_ERROR = _TOLERANCE / 10
_ONLY_THE_SYSTEM = {"importance": (), "cut_sets": 0, "keep": False}


class Uncertainty(Spec):
    draws: Annotated[int, BeforeValidator(partial(whole, low=50, high=100_000))] = 200
    replications: SomeReplications | None = None


@dataclass(frozen=True)
class _System:
    """Runs the system for one draw. `step` still has its stand-ins."""

    step: Step
    fits: Mapping[str, Fitted]

    def __call__(self, draw: Mapping[str, Any]) -> BlockSummary:
        try:
            laws = {name: fit.law(np.array(draw["values"][name]), _TABLE_ERROR) for name, fit in self.fits.items()}
            # Independent runs have a known noise, which can be taken out again.
            step = with_laws(self.step, laws, seed=derived_seed(self.step.seed, f"draw {draw['number']}"))
            result = step.compute(WorkInMemory())
        except InputError as error:
            return {"fault": str(error)}
        names = ("unavailability_mean", "unavailability")
        value = np.hstack([result.variables[name].values for name in names])
        is_exact = "unavailability_se" not in result
        se = 0 * value if is_exact else np.hstack([result.variables[f"{name}_se"].values for name in names])
        if "improvement_potential" not in result:
            return {"value": value, "se": se}
        stakes = result.variables["improvement_potential"].values[np.argsort(result.variables["component"].values)]
        return {"value": value, "se": se, "first": 1.0 * (stakes > (1 - _TOLERANCE) * stakes.max())}


class Uncertain(AwaitingLaws):
    uncertainty: Uncertainty

    _fits: dict[str, Fitted] = PrivateAttr()
    _draws: dict[str, Draws] = PrivateAttr()
    _found: list[BlockSummary] = PrivateAttr()  # copies share it, so that a target's rounds run the draws once

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        return super().settings(defaults=defaults) | {"uncertainty": self.uncertainty.model_dump(mode="json")}

    def extendable_keys(self) -> dict[str, Covers]:
        return super().extendable_keys() | {"uncertainty.draws": lambda new, old: bool(new >= old)}

    def holds_the_gil(self) -> bool:
        return True

    def given(self, results: Mapping[str, xr.Dataset]) -> Self:
        step = super().given(results)
        step._fits, step._draws, step._found = {name: fitted(results[name]) for name in self.sources()}, {}, []
        for name, source in self.sources().items():
            rng = np.random.Generator(np.random.Philox(derived_seed(self.seed, f"fit {name}")))
            try:
                fit = source.given(results).unwrapped()
                step._draws[name] = draw_parameters(fit, results[name], self.uncertainty.draws, rng)
            except InputError as error:
                raise InputError(f'"{name}" cannot be drawn from: {error.problem}', "uncertainty") from None
        return step

    def _for_a_draw(self) -> Step:
        """The exact method has no noise, so it is used wherever it applies. Only it ranks the components."""
        step, runs = self._as_read, self.uncertainty.replications
        if runs is None:
            for importance in [("birnbaum",)] * ("birnbaum" in dict(step)["importance"]) + [()]:
                with suppress(InputError):
                    keys = _ONLY_THE_SYSTEM | {"importance": importance}
                    return step.changed(method="exact", tolerance=_TOLERANCE, **keys)
            runs = _RUNS_A_DRAW
        with locate_errors("uncertainty"):
            return step.changed(method="simulation", replications=runs, **_ONLY_THE_SYSTEM)

    def estimate_cost(self, trial: TrialWork) -> None:
        super().estimate_cost(trial)
        stand_ins, step = {awaited.source: awaited for awaited in awaited_in(self._as_read)}, self._for_a_draw()

        def one(number: int) -> BlockSummary:
            return with_laws(step, stand_ins, seed=number).compute(WorkInMemory())["unavailability"].values

        trial.map(TaskBatch("draw", one, [0]), repeats=self.uncertainty.draws)

    def compute(self, work: Work) -> xr.Dataset:
        result, system, found = super().compute(work), _System(self._for_a_draw(), self._fits), self._found
        count = self.uncertainty.draws
        items = [{"number": n, "values": {name: d.values[n] for name, d in self._draws.items()}} for n in range(count)]
        for first in range(len(found), count, _DRAWS_PER_BATCH):
            status = f"draws {first + 1:,} to {min(first + _DRAWS_PER_BATCH, count):,} of {count:,}"
            found += work.map(
                TaskBatch("draw", system, items[first : first + _DRAWS_PER_BATCH], list, status, first / count)
            )
        good = np.array(["fault" not in draw for draw in found])
        warnings = [*result.attrs["warnings"].splitlines(), *_about_faults(found)]
        value, se = (np.array([draw[key] for draw in found if key in draw]) for key in ("value", "se"))
        value, noise = remove_noise(value, se)
        if noise[0] > MOSTLY_NOISE or np.median(noise) > MOSTLY_NOISE:
            which = "the mean and at each time" if noise[0] > MOSTLY_NOISE else "each time"
            warnings.append(
                f"The draws differ mostly by Monte Carlo noise, so the band from limited data is too wide for {which}. "
                "Raise uncertainty.replications."
            )
        coordinates = {name: draws.coordinates[good] for name, draws in self._draws.items()}
        result = result.assign(self._variables(value, coordinates)).assign_attrs(warnings="\n".join(warnings))
        result = result.assign(_first_to_improve(result, [draw["first"] for draw in found if "first" in draw]))
        result.attrs["confidence"] = self._confidence
        return result.assign_attrs(answers=json.dumps([*Availability.answers(result), *_answers(result)]))

    @property
    def _confidence(self) -> float:
        return float(dict(self._as_read)["confidence"])

    def _variables(self, down: Floats, coordinates: Mapping[str, Floats]) -> dict[str, xr.Variable]:
        """`down` has a row for each draw: the mean unavailability, and then that at each time."""
        rng = np.random.Generator(np.random.Philox(derived_seed(self.seed, "bootstrap")))
        ends, errors = uncertainty_band(down, self._confidence, rng)
        variables = {
            "unavailability_mean_draws": xr.Variable("draw", down[:, 0], described("unavailability_mean of a draw")),
            "fit": xr.Variable("fit", np.array(list(coordinates), object), described("name of the fitting step")),
        }
        for i, side in enumerate(("lower", "upper")):
            mean, timed = (
                described(f"{side} end of what the data allow for {x}") for x in ("unavailability_mean", "availability")
            )
            variables |= estimate(f"unavailability_mean_input_{side}", (), ends[i, 0], errors[i, 0], mean)
            variables |= estimate(f"availability_input_{side}", "time", 1 - ends[1 - i, 1:], errors[1 - i, 1:], timed)
        share, error = variance_shares(down[:, 0], list(coordinates.values()), rng)
        return variables | estimate("uncertainty_share", "fit", share, error, described("the fit's share of the band"))


def _first_to_improve(result: xr.Dataset, firsts: Sequence[Floats]) -> dict[str, xr.Variable]:
    """`firsts` have the components in the order of their names."""
    if not firsts or "improvement_potential" not in result or result.sizes["component"] < 2:
        return {}
    share = np.mean(firsts, axis=0)[np.argsort(np.argsort(result["component"].values))]
    meaning = described("share of the draws in which no component has more downtime at stake")
    return estimate("first_to_improve", "component", share, np.sqrt(share * (1 - share) / len(firsts)), meaning)


def _about_faults(found: Sequence[BlockSummary]) -> list[str]:
    if not (faults := [draw["fault"] for draw in found if "fault" in draw]):
        return []
    what = f"{len(faults):,} of {format_count(len(found), 'draw')} could not be run, the first because of {faults[0]}"
    if len(faults) > _MAX_LEFT_OUT * len(found):
        raise InputError(f"{what}\nA band without them would mislead. Fit simpler laws.", "uncertainty")
    return [f"{' '.join(what.split())} The band from limited data leaves them out, and may be too narrow."]


def _answers(result: xr.Dataset) -> list[Answer]:
    lower, upper = (float(result[f"unavailability_mean_input_{side}"]) for side in ("lower", "upper"))
    rows = [[f"unavailability, {100 * result.attrs['confidence']:g}% band", f"{lower:.3g} to {upper:.3g}"]]
    title = f"what the limited data leave open, from {format_count(result.sizes['draw'], 'draw')} of the fits"
    ranked = result.sortby(-result["uncertainty_share"])
    columns = (ranked[name].values for name in ("fit", "uncertainty_share", "uncertainty_share_se"))
    fits = [[str(name), format_estimate(100 * share, 100 * se)] for name, share, se in zip(*columns, strict=True)]
    notes = [f'More data would help most for "{fits[0][0]}".'] * (len(fits) > 1)
    answers = [Answer(title, [], rows), Answer("", ["fit", "share of the band (%)"], fits, notes, ranked=True)]
    if "first_to_improve" in result:
        ranked = result.sortby(-result["first_to_improve"])
        columns = (ranked[name].values for name in ("component", "first_to_improve", "first_to_improve_se"))
        firsts = [
            [str(name), format_estimate(100 * x, 100 * se)] for name, x, se in zip(*columns, strict=True) if x > 0
        ]
        answers += [Answer("", ["component", "first to improve (% of draws)"], firsts, ranked=True)] * bool(firsts)
    return answers
