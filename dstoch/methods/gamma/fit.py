"""The log likelihood of a process's increments, and its maximisation: starting values, profile bounds and checks."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.errors import InputError, some_of
from dstoch.core.expression import parse
from dstoch.fitting.profile import Profile, maximise, profile_bounds
from dstoch.fitting.transforms import Domain
from dstoch.methods.gamma.distribution import invert
from dstoch.methods.gamma.forms import TIME, factor_names, parameter_names, positive_names
from dstoch.methods.gamma.inspections import Increments, Inspections
from dstoch.methods.gamma.process import Process, slope_of
from dstoch.methods.gamma.quadrature import GammaSums, condense, discretise_increments
from dstoch.methods.gamma.tasks import TaskMap

_TOLERANCE = 1e-10
_MAX_SHAPE = 1e12  # of one increment; beyond it, rounding swamps the likelihood
# Gauss's three-point rule for the triangular weight on [-1, 1].
_OFFSETS, _WEIGHTS = np.array([-1, 0, 1]) * math.sqrt(0.4), np.array([5, 14, 5]) / 24


@dataclass(frozen=True)
class GammaLikelihood:
    """The log likelihood of `data`, as a function of the parameters that are not `held`.

    Call it with the values of `names`. Where they describe no process, it gives -inf.
    """

    shape: str
    rate: str
    held: Mapping[str, float]
    data: Increments

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in parameter_names(self.shape, self.rate) if name not in self.held)

    @cached_property
    def _has_closed_form(self) -> bool:
        return TIME not in parse(self.rate).names and not self.data.resolution

    @cached_property
    def is_stationary(self) -> bool:
        return self._has_closed_form and TIME not in slope_of(self.shape).names

    def parameters(self, values: Sequence[float] | Floats) -> dict[str, float]:
        return {**self.held, **dict(zip(self.names, map(float, values), strict=True))}

    def process(self, values: Sequence[float] | Floats) -> Process:
        return Process.of(self.shape, self.rate, self.parameters(values))

    def __call__(self, values: Sequence[float] | Floats) -> float:
        with np.errstate(all="ignore"):
            if self.is_stationary:
                total = self._stationary(self.parameters(values))
            elif (process := self.process(values)).find_fault(0.0, self._horizon):
                return -math.inf
            else:
                try:
                    total = self._with_constant_rate(process) if self._has_closed_form else self._extended(process)
                except InputError:  # too wild to integrate; a search that ends against such values is refused
                    return -math.inf
        return total if math.isfinite(total) else -math.inf

    def _stationary(self, parameters: Mapping[str, float]) -> float:
        """Return the log likelihood for a linear shape and a constant rate, from a few sums of the data."""
        slope, rate = float(slope_of(self.shape).evaluate(parameters)), float(parse(self.rate).evaluate(parameters))
        counts, lengths, duration, weighted_logs = self._by_length
        if not (0 < slope * duration < _MAX_SHAPE * len(self.data) and rate > 0):
            return -math.inf
        normalisers = np.add.reduce(counts * scipy.special.gammaln(slope * lengths))
        terms = slope * (duration * math.log(rate) + weighted_logs) - normalisers
        return float(terms) + self._terms_without_shape(rate)

    def _with_constant_rate(self, process: Process) -> float:
        """Return the log likelihood where every increment is a gamma variable."""
        (start, end, _), (counts, logs) = self._ranges, self._by_range
        shapes, rate = process.growth(start, end), float(process.rate_at(1.0))
        if shapes.max() > _MAX_SHAPE:
            return -math.inf
        terms = shapes * (counts * math.log(rate) + logs) - counts * scipy.special.gammaln(shapes)
        return float(terms.sum()) + self._terms_without_shape(rate)

    def _terms_without_shape(self, rate: float) -> float:
        sizes, logs = self._totals
        return -rate * sizes - logs

    def _extended(self, process: Process) -> float:
        """Return the log likelihood by contour inversion, for a rate that changes or for rounded readings."""
        (start, end, _), (ranges, sizes, from_new, counts) = self._ranges, self._distinct
        sums = discretise_increments(process, start, end, _TOLERANCE).pick(ranges)
        if sums.shapes.max(initial=0) > _MAX_SHAPE:
            return -math.inf
        if not (step := self.data.resolution):
            return float((counts * invert(sums, sizes).log_pdf).sum())
        parts = ((log_binned, np.flatnonzero(from_new)), (log_rounded, np.flatnonzero(~from_new)))
        return sum(float((counts[rows] * logs(sums.pick(rows), sizes[rows], step)).sum()) for logs, rows in parts)

    @cached_property
    def _horizon(self) -> float:
        return float(self.data.end.max())

    @cached_property
    def _totals(self) -> tuple[float, float]:
        return float(self.data.size.sum()), float(np.log(self.data.size).sum())

    @cached_property
    def _by_length(self) -> tuple[Floats, Floats, float, float]:
        """The condensed counts and lengths of the ranges of time, their total, and the sum of length * log(size)."""
        lengths = self.data.end - self.data.start
        distinct, counts = np.unique(lengths, return_counts=True)
        return *condense(counts, distinct), float(lengths.sum()), float((lengths * np.log(self.data.size)).sum())

    @cached_property
    def _ranges(self) -> tuple[Floats, Floats, Ints]:
        """The distinct ranges of time, and which of them each increment has."""
        distinct, which = np.unique(self.data.start + 1j * self.data.end, return_inverse=True)
        return distinct.real.copy(), distinct.imag.copy(), which

    @cached_property
    def _by_range(self) -> tuple[Floats, Floats]:
        """The number of increments in each distinct range of time, and the sum of their log sizes."""
        which = self._ranges[2]
        return np.bincount(which).astype(float), np.bincount(which, np.log(self.data.size)).astype(float)

    @cached_property
    def _distinct(self) -> tuple[Ints, Floats, Bools, Ints]:
        """The range, size and `from_new` of each distinct increment, and how often it occurs."""
        pairs, counts = np.unique(2 * self._ranges[2] + self.data.from_new + 1j * self.data.size, return_counts=True)
        ranges, from_new = np.divmod(pairs.real.astype(np.int64), 2)
        return ranges, pairs.imag.copy(), from_new > 0, counts


def _is_short(sums: GammaSums, sizes: Floats, step: float) -> Bools:
    """Say where the gauge's step is so short that differences of tails would cancel.

    The density is nearly a polynomial over such a step, so a Gauss rule serves instead.
    """
    return (step < 0.02 * np.sqrt(sums.cumulant(2))) & (step < 0.02 * sizes)


def log_binned(sums: GammaSums, sizes: Floats, step: float) -> Floats:
    """Return the log of the mean density within step / 2 of each size, for increments from a level that is exact."""
    short = _is_short(sums, sizes, step)
    reach = step * np.where(short, math.sqrt(1 / 12), 0.5)  # Gauss's two points, or the ends
    found = invert(sums.pick(np.tile(np.arange(len(sizes)), 2)), np.concatenate([sizes - reach, sizes + reach]))
    tails = np.where(found.above[: len(sizes)], found.log_sf.reshape(2, -1)[::-1], found.log_cdf.reshape(2, -1))
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = tails[1] + np.log(-np.expm1(tails[0] - tails[1]))
    log_density = np.logaddexp(*found.log_pdf.reshape(2, -1)) - math.log(2)
    return np.asarray(np.where(short, log_density, chance - math.log(step)))


def log_rounded(sums: GammaSums, sizes: Floats, step: float) -> Floats:
    """Return the log density of increments between two readings that are each within step / 2 of the truth.

    The true increment lies in (size - step, size + step), with a triangular weight. On a gauge that rounds to `step`,
    this is the chance of the reading, divided by the step.
    """
    mean, short, found = sums.cumulant(1), _is_short(sums, sizes, step), np.empty(len(sizes))
    if len(rows := np.flatnonzero(short)):
        logs = invert(sums.pick(np.repeat(rows, 3)), (sizes[rows, None] + step * _OFFSETS).ravel()).log_pdf
        found[rows] = np.logaddexp.reduce(logs.reshape(-1, 3) + np.log(_WEIGHTS), axis=1)

    # The weighted chance is a second difference of E max(x - X, 0), and also of E max(X - x, 0), which is that plus
    # mean - x. The smaller one loses no digits.
    rows = np.flatnonzero(~short)
    x, centre = sizes[rows, None] + step * np.array([-1, 0, 1]), mean[rows, None]
    inverted = invert(sums.pick(np.repeat(rows, 3)), x.ravel())
    above, logs = inverted.above.reshape(-1, 3), inverted.log_excess.reshape(-1, 3)
    wanted = above[:, 1:2]
    with np.errstate(divide="ignore"):
        converted = np.log(np.maximum(np.exp(logs) + np.where(wanted, centre - x, x - centre), 0))
        logs = np.where(above == wanted, logs, converted)
        largest = np.maximum(logs.max(axis=1), -1e300)
        difference = (np.exp(logs - largest[:, None]) * np.array([1, -2, 1])).sum(axis=1)
        found[rows] = largest + np.log(np.maximum(difference, 0)) - 2 * math.log(step)
    return found


_SUBSAMPLE = 1000  # increments, for a search that only has to come near the maximum
_MAX_INCREMENT_SHAPE = 1e9
_OPEN_RATIO = 1e7  # a bound that is this many times the estimate, or this small a part of it, counts as open
_POSITIVE, _NEGATIVE = Domain(0, math.inf, exclusive=True), Domain(-math.inf, 0, exclusive=True)
MAX_STARTS = 4
_MAX_COMBINATIONS, _MAX_INCREMENTS, _MAX_TRIES = 1500, 200, 100


def fit_process(likelihood: GammaLikelihood, starts: Sequence[Floats], confidence: float, each: TaskMap) -> Profile:
    """Return the highest maximum that the starts lead to, with profile bounds, or raise an InputError."""
    if not likelihood.names:
        return Profile(np.zeros(0), likelihood([]), np.zeros((0, 0)), True, np.zeros(0), np.zeros(0), improved=False)
    maxima = each("start", partial(maximise_from, likelihood), [list(start) for start in starts])
    maxima = sorted(maxima, key=lambda found: -found["loglik"])
    best, settled = maxima[0], [found["estimate"] for found in maxima[1:] if found["settled"]]
    others = [point for point in settled if not np.allclose(point, best["estimate"], rtol=1e-3, atol=0)]
    for _ in range(5):  # a profile may find a higher maximum; if the last one still does, the fit is refused
        _require_maximum(likelihood, best)
        tasks = [{"axis": axis, "from": best["estimate"], "others": others} for axis in range(len(likelihood.names))]
        profiles = each("profile", partial(profile_parameter, likelihood, confidence), tasks)
        best = max(profiles, key=lambda found: found["loglik"])
        if not best["improved"]:
            break
    _require_maximum(likelihood, best | {"settled": best["settled"] and not best["improved"]})
    likelihood.process(best["estimate"]).check(0.0, float(likelihood.data.end.max()))
    ends = {side: np.array([found[side][i] for i, found in enumerate(profiles)]) for side in ("lower", "upper")}
    for i, domain in enumerate(parameter_domains(likelihood, best["estimate"])):
        # So far out, it is rounding in the expressions that ends a profile, and not the data.
        for side, end in (("lower", domain.low), ("upper", domain.high)):
            if domain.exclusive and not 1 / _OPEN_RATIO < ends[side][i] / best["estimate"][i] < _OPEN_RATIO:
                ends[side][i] = end
    return replace(Profile(**best), lower=ends["lower"], upper=ends["upper"])


def maximise_from(likelihood: GammaLikelihood, start: Sequence[float]) -> dict[str, Any]:
    """Return the fields of the local maximum that a start leads to. A large data set is first fitted by a subsample."""
    domains, point = parameter_domains(likelihood, start), np.array(start)
    if len(likelihood.data) > 4 * _SUBSAMPLE and not likelihood.is_stationary:
        rough = maximise(replace(likelihood, data=likelihood.data.thinned(_SUBSAMPLE)), point, domains)
        point = rough.estimate if likelihood(rough.estimate) > likelihood(point) else point
    return asdict(maximise(likelihood, point, domains))


def profile_parameter(likelihood: GammaLikelihood, confidence: float, task: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of one parameter's profile.

    The task has the parameter's index as "axis", the maximum as "from", and the other local maxima as "others".
    """
    domains = parameter_domains(likelihood, task["from"])
    others = [other for other in task["others"] if parameter_domains(likelihood, other) == domains]
    return asdict(profile_bounds(likelihood, task["from"], domains, confidence, which=[task["axis"]], others=others))


def parameter_domains(likelihood: GammaLikelihood, point: Sequence[float] | Floats) -> list[Domain]:
    """Return each parameter's range. One that cannot pass through 0 keeps the sign that it has at `point`."""
    signed = factor_names(likelihood.shape, likelihood.rate) | positive_names(likelihood.shape, likelihood.rate)
    signs = {name: _POSITIVE if value > 0 else _NEGATIVE for name, value in zip(likelihood.names, point, strict=True)}
    return [signs[name] if name in signed else Domain() for name in likelihood.names]


def _require_maximum(likelihood: GammaLikelihood, found: dict[str, Any]) -> None:
    """Raise an InputError unless a search converged on a regular maximum."""
    data, process = likelihood.data.thinned(_SUBSAMPLE), likelihood.process(found["estimate"])
    values = some_of(f"{name} = {value:.4g}" for name, value in zip(likelihood.names, found["estimate"], strict=True))
    if np.median(process.growth(data.start, data.end)) > _MAX_INCREMENT_SHAPE:
        cause = f"at {values} the increments fit with no scatter at all"
        raise InputError(f"the likelihood has no maximum: {cause}. Add readings, or estimate fewer parameters.")
    if not found["settled"]:
        cause = f"it still rises at {values}, or the shape or the rate stops being valid just beyond"
        fix = "Use a simpler form, hold a value with parameters, or give a start."
        raise InputError(f"the likelihood has no maximum that could be found: {cause}. {fix}")


def unit_scatter(process: Process, inspections: Inspections) -> tuple[float, float]:
    """Return the units' scatter in total wear over what the process predicts, and the excess in standard errors."""
    seen = inspections.last_time > 0
    mean, variance = _rough_moments(process, inspections.last_time[seen])
    variance += inspections.increments.resolution**2 / 6
    with np.errstate(all="ignore"):
        squares = ((inspections.last_level - inspections.first_level)[seen] - mean) ** 2 / variance
        error = np.sqrt((2 + 6 * variance / mean**2).sum())  # a gamma variable's kurtosis
        return float(np.sqrt(squares.mean())), float((squares - 1).sum() / error)


def early_wear_ratio(process: Process, inspections: Inspections) -> tuple[float, float]:
    """Compare wear up to the first reading with wear after it, in units that start at 0 for want of a reading.

    Return the ratio of the two, each over what the process predicts, and the chance of one that is so far from 1.
    """
    unit, time, level = inspections.readings
    first, last = np.diff(unit, prepend=-1) != 0, np.diff(unit, append=-1) != 0
    unread = ~inspections.read_at_start
    if not (unread & ~last[first]).any():
        return 1.0, 1.0
    ends = np.flatnonzero([first & unread[unit], last & unread[unit]]).reshape(2, -1) % len(unit)
    at_ends = (*_rough_moments(process, time[ends].ravel()), level[ends])
    mean, variance, worn = (np.diff(values.reshape(2, -1).sum(axis=1), prepend=0) for values in at_ends)
    with np.errstate(all="ignore"):
        # Each total is nearly a gamma variable. The gauge gets the benefit of the doubt.
        slack, freedom = inspections.increments.resolution * ends.shape[1] / 2, 2 * mean**2 / variance
        relative = np.clip(mean, worn - slack, worn + slack) / mean
        below = scipy.special.fdtr(*freedom, ratio := relative[0] / relative[1])
    return float(ratio), float(2 * min(below, 1 - below))


def _rough_moments(process: Process, times: Floats) -> tuple[Floats, Floats]:
    """Return the level's mean and variance to about six digits, at times in any order."""
    distinct, which = np.unique(times, return_inverse=True)
    sums = discretise_increments(process, np.append(0, distinct[:-1]), distinct, 1e-6)
    return np.cumsum(sums.cumulant(1))[which], np.cumsum(sums.cumulant(2))[which]


def find_starts(likelihood: GammaLikelihood, given: Mapping[str, float]) -> list[Floats]:
    """Return a few starting points that have a likelihood, the best first. All have the `given` values.

    Many combinations of values that suit the data's units are scaled to match the increments' mean and spread, and
    ranked by the likelihood of `_MidpointModel`.
    """
    plain = np.array([given.get(name, 1.0) for name in likelihood.names])
    if len(given) == len(likelihood.names):
        return [plain] if math.isfinite(likelihood(plain)) else []
    rough = _MidpointModel(replace(likelihood, data=likelihood.data.thinned(_MAX_INCREMENTS)), given)
    with np.errstate(all="ignore"):
        points, only_scales = rough.match_moments(plain[None])
        if not (only_scales and math.isfinite(likelihood(points[0]))):
            points = np.concatenate([points, rough.match_moments(rough.combinations())[0]])
            scores = rough.loglik(points)
            points = points[np.argsort(-scores, kind="stable")[: np.isfinite(scores).sum()]]
    found: list[Floats] = []
    for point in points[:_MAX_TRIES]:
        if not any(np.allclose(point, other, rtol=0.1, atol=0) for other in found) and math.isfinite(likelihood(point)):
            found.append(point)
        if len(found) == MAX_STARTS:
            break
    return found


class _MidpointModel:
    """A cheap approximation that holds the rate at its value in the middle of each increment.

    Its methods take many points of the parameter space at once, one a row.
    """

    def __init__(self, likelihood: GammaLikelihood, given: Mapping[str, float]) -> None:
        self._likelihood, self._given, self._data = likelihood, given, likelihood.data
        self._size = np.maximum(self._data.size, self._data.resolution / 4)

    def combinations(self) -> Floats:
        """Return candidate points, made of values that suit the data's units of time and wear."""
        likelihood, horizon = self._likelihood, float(self._data.end.max())
        lengths = (self._data.end - self._data.start)[None]
        slope, rate = (float(factor[0]) for factor in self._factors(lengths, np.ones(lengths.shape)))
        sizes = [1, 0.5, 2, horizon, 1 / horizon, horizon / 4, 3 / horizon, slope, 1 / slope, slope / horizon]
        sizes += [slope * horizon, rate, 1 / rate, rate / horizon, rate / horizon**2, slope / rate]
        signed = [0, -0.5, -1, -1 / horizon, -3 / horizon, -rate / horizon / 2, np.log(slope), np.log(rate)]
        signed += [-np.log(rate)]
        positive = positive_names(likelihood.shape, likelihood.rate)
        free = {name: sizes if name in positive else sizes + signed for name in likelihood.names}
        choices = [[self._given[name]] if name in self._given else free[name] for name in likelihood.names]
        if math.prod(map(len, choices)) <= _MAX_COMBINATIONS:
            return np.array(list(itertools.product(*choices)), np.float64)
        # An additive recurrence on the roots of primes covers the combinations evenly, with no random numbers.
        primes = (n for n in itertools.count(2) if all(n % k for k in range(2, n)))
        turns = np.arange(1, _MAX_COMBINATIONS + 1)
        picks = [(turns * math.sqrt(next(primes)) % 1 * len(values)).astype(int) for values in choices]
        return np.column_stack([np.array(values, np.float64)[i] for values, i in zip(choices, picks, strict=True)])

    def match_moments(self, points: Floats) -> tuple[Floats, bool]:
        """Rescale the parameters that scale the shape or the rate. Also say whether there are no others."""
        shapes, rates = self._shapes_and_rates(points)
        powers, free = np.zeros((len(points), 2, points.shape[1])), 0
        for column, name in enumerate(self._likelihood.names):
            if name not in self._given:
                doubled = self._shapes_and_rates(points * np.where(np.arange(points.shape[1]) == column, 2, 1))
                change = np.log2(np.stack([doubled[0] / shapes, doubled[1] / rates], axis=1))
                scales = (np.ptp(change, axis=2) < 1e-6).all(axis=1)
                powers[scales, :, column], free = change[scales, :, 0], free + 1
        wanted = np.nan_to_num(np.log(np.column_stack(self._factors(shapes, rates))), nan=0, posinf=0, neginf=0)
        moves = (np.linalg.pinv(powers, rcond=1e-6) @ wanted[..., None])[..., 0]
        return points * np.exp(moves), bool(powers.any(axis=1).sum() == free * len(points))

    def loglik(self, points: Floats) -> Floats:
        shapes, rates = self._shapes_and_rates(points)
        terms = shapes * np.log(rates * self._size) - rates * self._size - scipy.special.gammaln(shapes)
        total = np.where((shapes > 0) & (shapes < 1e12), terms, -np.inf).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def _factors(self, shapes: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """Return the factors on the shape and on the rate that match the increments' total and their scatter."""
        means = shapes / rates
        ratio = self._size.sum() / means.sum(axis=1)
        means = means * ratio[:, None]
        scatter = np.maximum(((self._size - means) ** 2).sum(axis=1), 1e-8 * (self._size**2).sum())
        on_rate = (means / rates).sum(axis=1) / scatter
        return ratio * on_rate, on_rate

    def _shapes_and_rates(self, points: Floats) -> tuple[Floats, Floats]:
        likelihood, start, end = self._likelihood, self._data.start, self._data.end
        values = {**likelihood.held, **{name: points[:, [i]] for i, name in enumerate(likelihood.names)}}

        def at(text: str, times: Floats) -> Floats:
            return np.broadcast_to(parse(text).evaluate({**values, TIME: times}), (len(points), len(times)))

        return at(likelihood.shape, end) - at(likelihood.shape, start), at(likelihood.rate, (start + end) / 2)
