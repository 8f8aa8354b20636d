"""The warnings of a gamma fit: doubts about the data, the estimates and the lives."""

import math
from collections.abc import Iterator

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import some_of
from dstoch.fitting.profile import Profile
from dstoch.methods.gamma.fit import early_wear_ratio, parameter_domains, unit_scatter
from dstoch.methods.gamma.inspections import Inspections
from dstoch.methods.gamma.likelihood import GammaLikelihood


def diagnose_fit(inspections: Inspections, likelihood: GammaLikelihood, found: Profile) -> Iterator[str]:
    """Warn of parameters that the readings do not determine, and of readings that the fitted process does not suit."""
    yield from _diagnose_starting_levels(inspections)
    bounds = zip(likelihood.names, parameter_domains(likelihood, found.estimate), found.lower, found.upper, strict=True)
    if unbounded := [name for name, domain, low, high in bounds if low == domain.low or high == domain.high]:
        yield (
            f"The readings set no limit on {some_of(unbounded)} in at least one direction, so that bound is open, and "
            "the others may be too narrow. Use a simpler form, or hold a value with parameters."
        )
    if np.isnan(found.covariance).any():
        yield ("Other values of the parameters fit as well, so the estimates have no covariance.")
    process = likelihood.process(found.estimate)
    pace, chance = early_wear_ratio(process, inspections)
    if chance < 1e-4 and not 0.5 < pace < 2:
        yield (
            "Units with no reading at time 0 start at 0 then, but up to their first readings they wear "
            f"{pace:.2g} times as fast as their later readings suggest in this form. Check that time is the age "
            "and not a date, add any starting levels as readings at time 0, or try another form."
        )
    ratio, excess = unit_scatter(process, inspections)
    if math.isfinite(ratio) and ratio > 1.2 and excess > 5:
        yield (
            f"The units' total wear scatters {ratio:.2g} times as widely as the fitted process allows. They seem "
            "to wear at rates of their own, so the bounds and any remaining lives are too confident."
        )


def _diagnose_starting_levels(inspections: Inspections) -> Iterator[str]:
    """Warn of units that start at 0 only because they lack a reading, while the others start far from it."""
    read = inspections.read_at_start
    if read.all() or not read.any():
        return
    usual = float(np.median(inspections.first_level[read]))
    if abs(usual) > inspections.increments.size.mean():
        names = some_of(np.array(inspections.units, object)[~read])
        yield (
            f"These units have no reading at time 0, so they start at 0, while the others start near {usual:.6g}: "
            f"{names}. If that is wrong, add their starting levels as readings at time 0."
        )


def diagnose_lives(inspections: Inspections, quantiles: Floats, ending: str) -> Iterator[str]:
    """Warn of quantiles of life that are not finite. The first row is a new unit's, and `ending` explains any NaN."""
    names = np.array(["a new unit", *(f"unit {name}" for name in inspections.units)], object)
    if (never := np.isinf(quantiles).any(axis=1)).any():
        yield (
            f"The fitted wear slows so much that it may never reach the threshold, so some quantiles are inf for: "
            f"{some_of(names[never])}. That is far beyond the data: check that the form makes sense there."
        )
    if (unknown := np.isnan(quantiles).any(axis=1)).any():
        yield (
            f"At the estimates, {ending}. Lives beyond that are unknown, so some quantiles are NaN for: "
            f"{some_of(names[unknown])}. Use a form that stays valid, such as b * exp(g * t) for the rate."
        )
