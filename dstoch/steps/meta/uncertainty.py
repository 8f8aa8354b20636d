"""Uncertainty from the fitted parameters: a step at many draws of the fits that it takes, and the band they span."""

import dataclasses
import json
import operator
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import xarray as xr

from dstoch.core.errors import InputError, locate_errors
from dstoch.core.seeds import derive_seed
from dstoch.core.statistic import BlockSummary
from dstoch.core.wording import format_estimate
from dstoch.engine.blocks import TaskBatch, TrialWork, Work, WorkInMemory
from dstoch.fitting.fit import Draws, Fit
from dstoch.inputs.spec import KeyPath, Spec
from dstoch.inputs.values import SeveralReplications, integer_within
from dstoch.methods.inference.input_uncertainty import MOSTLY_NOISE, remove_noise, uncertainty_band, variance_shares
from dstoch.steps.contract import Extends, Job, Kind, Propagation, Settings, StepSpec, UncertaintyBand
from dstoch.steps.refs import Ref
from dstoch.steps.result import Result, Variable, Variables, text_array, with_error
from dstoch.steps.step import PlainStep, Sources, Step
from dstoch.steps.summary import Table

_DRAWS_PER_BATCH = 200  # a killed run loses at most these
_MAX_LEFT_OUT = 0.02  # the share of the draws that may fail to run

VARIABLES = Variables(
    fit=Variable("fit", "name of the fitting step"),
    uncertainty_share=Variable("fit", "the fit's share of the band", error="se"),
)


class UncertaintySpec(Spec):
    """How to carry the uncertainty of the fitted parameters into the result. `true` takes the defaults."""

    draws: Annotated[int, integer_within(50, 100_000)] = 200
    """How many sets of parameters to draw from the fits."""
    replications: SeveralReplications | None = None
    """Simulate each draw with so many replications. By default a method without noise is used where one applies."""


@dataclass(frozen=True)
class _DrawTask:
    """Runs the step at one draw of its fits."""

    kind: Kind[Any]
    propagation: Propagation[Any]
    spec: StepSpec
    refs: Mapping[KeyPath, Ref[object]]
    fits: Mapping[str, Fit]

    def __call__(self, draw: Mapping[str, Any]) -> BlockSummary:
        try:
            fits = {name: fit.at(np.array(draw["values"][name])) for name, fit in self.fits.items()}
            values = {path: ref.take(fits[ref.step], self.spec) for path, ref in self.refs.items()}
            # Draws on independent random numbers have a known noise, which can be taken out again.
            values["seed",] = derive_seed(self.spec.seed, f"draw {draw['number']}")
            result = self.kind.prepare(self.spec.replace(values)).run(WorkInMemory())
        except InputError as error:
            return {"fault": str(error)}
        return self.propagation.measure(result.data)


@dataclass(frozen=True)
class Uncertainty(Step):
    """Runs a step at its fits' estimates, and then at draws of them. References to one fit share each draw."""

    inner: PlainStep
    spec: UncertaintySpec
    propagation: Propagation[Any]
    keys_for_a_draw: Mapping[KeyPath, object]
    # The draws, and what has been found at them. The rounds of a target share these, so that the draws run once.
    draws: dict[str, Draws] = field(default_factory=dict)
    found: list[BlockSummary] = field(default_factory=list)

    @classmethod
    def read(cls, inner: PlainStep, keys: object) -> Self:
        _ = inner.job  # so that a fault of the step itself is not blamed on this key
        with locate_errors("uncertainty"):
            if not inner.kind.propagation or not _fits_of(inner):
                advice = 'Take a distribution from a fit, as in life = { from = "STEP" }.'
                raise InputError(f"no distribution comes from a fit, so there is nothing to draw. {advice}")
            spec, propagation = UncertaintySpec.read({} if keys is True else keys), inner.kind.propagation
            *preferred, last = propagation.keys_for_a_draw(inner.spec, spec.replications)
            for values in preferred:
                with suppress(InputError):
                    inner.kind.prepare(inner.spec.replace(values))
                    return cls(inner, spec, propagation, values)
            inner.kind.prepare(inner.spec.replace(last))
            return cls(inner, spec, propagation, last)

    @property
    def points(self) -> Sequence[PlainStep]:
        return [self.inner]

    def replace(self, values: Mapping[KeyPath, object]) -> Self:
        inner = self.inner.replace(values)
        if set(values) == {("replications",)}:  # the draws have replications of their own
            return dataclasses.replace(self, inner=inner)
        return self.read(inner, self.spec)

    def resolve(self, sources: Sources) -> Self:
        return dataclasses.replace(self, inner=self.inner.resolve(sources), draws={}, found=[])

    def settings(self, *, defaults: bool = True) -> Settings:
        return self.inner.settings(defaults=defaults) | {"uncertainty": self.spec.model_dump(mode="json")}

    def extendable_keys(self) -> Mapping[str, Extends]:
        return {**self.inner.extendable_keys(), "uncertainty.draws": operator.ge}

    @cached_property
    def job(self) -> Job:
        return dataclasses.replace(self.inner.job, run=self._run, estimate_cost=self._estimate_cost, holds_the_gil=True)

    def _task(self) -> _DrawTask:
        fits = {name: fit.at(np.array(list(fit.estimates.values()))) for name, fit in _fits_of(self.inner).items()}
        refs = {path: link.ref for path, link in self.inner.links.items() if link.ref.step in fits}
        return _DrawTask(self.inner.kind, self.propagation, self.inner.spec.replace(self.keys_for_a_draw), refs, fits)

    def _rng(self, purpose: str) -> np.random.Generator:
        return np.random.Generator(np.random.Philox(derive_seed(self.inner.spec.seed, purpose)))

    def _estimate_cost(self, trial: TrialWork) -> None:
        self.inner.job.try_out(trial)
        task = self._task()
        at_the_estimates = {name: list(fit.estimates.values()) for name, fit in task.fits.items()}
        trial.map(TaskBatch("draw", task, [{"number": 0, "values": at_the_estimates}]), repeats=self.spec.draws)

    def _run(self, work: Work) -> Result:
        draws, found, count = self._draw(), self.found, self.spec.draws
        result, task = self.inner.job.run(work), self._task()
        items = [{"number": n, "values": {name: of.values[n] for name, of in draws.items()}} for n in range(count)]
        for first in range(len(found), count, _DRAWS_PER_BATCH):
            status = f"draws {first + 1:,} to {min(first + _DRAWS_PER_BATCH, count):,} of {count:,}"
            batch = items[first : first + _DRAWS_PER_BATCH]
            found += work.map(TaskBatch("draw", task, batch, list, status, first / count))
        warnings, ran = list(_about_failed_draws(found)), np.array(["fault" not in draw for draw in found])
        measured = [draw for draw in found if "fault" not in draw]
        values, noise = remove_noise(*(np.array([draw[key] for draw in measured]) for key in ("value", "se")))
        if noise[0] > MOSTLY_NOISE or np.median(noise) > MOSTLY_NOISE:
            where = "the mean and at each time" if noise[0] > MOSTLY_NOISE else "each time"
            problem = "The draws differ mostly by Monte Carlo noise, so the band from the fitted parameters is too wide"
            warnings.append(f"{problem} for {where}. Raise uncertainty.replications.")
        rng, confidence = self._rng("bootstrap"), self.propagation.confidence(self.inner.spec)
        band = UncertaintyBand(measured, values, *uncertainty_band(values, confidence, rng))
        shares = variance_shares(values[:, 0], [of.coordinates[ran] for of in draws.values()], rng)
        arrays = VARIABLES.arrays({"fit": text_array(list(draws)), **with_error("uncertainty_share", *shares)})
        arrays = {**self.propagation.describe(result.data, band), **arrays}
        result = result.extend(arrays, warnings, confidence=confidence)
        return result.extend({}, answers=json.dumps(list(self.inner.kind.tables(result.data))))

    def _draw(self) -> dict[str, Draws]:
        for name, fit in _fits_of(self.inner).items():
            try:
                if name not in self.draws:
                    self.draws[name] = fit.draw(self.spec.draws, self._rng(f"fit {name}"))
            except InputError as error:
                raise InputError(f'"{name}" cannot be drawn from: {error.problem}', "uncertainty") from None
        return self.draws


def _fits_of(step: PlainStep) -> dict[str, Fit]:
    return {link.ref.step: link.export for link in step.links.values() if isinstance(link.export, Fit)}


def _about_failed_draws(found: Sequence[BlockSummary]) -> Iterator[str]:
    if reasons := [draw["fault"] for draw in found if "fault" in draw]:
        what = f"{len(reasons):,} of {len(found):,} draws could not be run, the first because of {reasons[0]}"
        if len(reasons) > _MAX_LEFT_OUT * len(found):
            raise InputError(f"{what}\nA band without them would mislead. Fit simpler distributions.", "uncertainty")
        yield f"{' '.join(what.split())} The band from the fitted parameters leaves them out, and may be too narrow."


def band_variables(kind: Kind[Any]) -> Variables:
    """Return the variables that `uncertainty` adds to a kind's result."""
    return Variables(kind.propagation.variables | VARIABLES) if kind.propagation else Variables()


def has_band(result: xr.Dataset) -> bool:
    """Say whether a result carries the uncertainty of its fitted parameters."""
    return "uncertainty_share" in result


def share_table(result: xr.Dataset) -> Table:
    """Tabulate each fit's share of the band, the largest first."""
    ranked = result.sortby(-result["uncertainty_share"])
    columns = (ranked[name].values for name in ("fit", "uncertainty_share", "uncertainty_share_se"))
    rows = [[str(name), format_estimate(100 * share, 100 * se)] for name, share, se in zip(*columns, strict=True)]
    notes = [f'More data would help most for "{rows[0][0]}".'] if len(rows) > 1 else []
    return Table("", ["fit", "share of the band (%)"], rows, notes, ranked=True)
