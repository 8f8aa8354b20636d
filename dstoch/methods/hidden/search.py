"""Find the maxima of a net's likelihood, by EM or directly, and each unknown's profile interval.

Where sources are built alike, exchanging their unknowns leaves the likelihood as it is (label switching; see Buchholz,
Krull and Horton, 2011, section 6.3). Such a copy of a maximum is called its image.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypedDict

import numpy as np
import scipy

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Uniform
from dstoch.core.errors import InputError, some_of
from dstoch.core.streams import stream_key
from dstoch.fitting import profile
from dstoch.fitting.transforms import Domain
from dstoch.methods.hidden.likelihood import HiddenLikelihood
from dstoch.methods.hidden.net import BoxCoordinates, FeasibleRegion, Net, ParametricDelay
from dstoch.methods.hidden.problem import HiddenProblem

_START_SPREAD = 0.25  # of random starts, for an unknown without two ends; on a log scale where it has one
_MAX_EM_ITERATIONS = 200
_EM_TOLERANCE = 1e-7  # on the change of any probability
_MAX_ROUNDS = 25  # of simplex searches
_STRICT_ROUNDS = 4  # after these, a gain in log likelihood below 1e-3 counts as none; before, below 1e-6
LOGLIK_TOLERANCE = 1e-5  # maxima that differ by less are equally high
_MAX_IMAGES = 720  # all the orders of six sources; with more, those that take the fewest swaps are kept

Order = tuple[int, ...]  # a permutation of the unknowns


class SearchResult(TypedDict):
    """The end of one search. Stores hold it under these keys, so they must not change."""

    point: Floats
    loglik: float
    settled: bool  # whether the search converged; if not, the point is no estimate
    flat: bool  # whether the likelihood is level along some direction
    crowded: bool  # whether a point was skipped because it needs too many proxels


def uniform_end_unknowns(region: FeasibleRegion) -> list[int]:
    """Return the unknowns that move an end of a uniform delay. The likelihood jumps with them, and has no slope."""
    uniform = (t for t in region.net.transitions if isinstance(t.delay, ParametricDelay) and t.delay.family is Uniform)
    names = {name for transition in uniform for name in transition.delay_names}
    return [i for i, name in enumerate(region.net.unknowns) if name in names]


class LikelihoodSearch:
    """The searches that one task makes on one likelihood. The likelihood at `point` must not be 0."""

    def __init__(self, problem: HiddenProblem, region: FeasibleRegion, point: Floats) -> None:
        self.likelihood, self.region = HiddenLikelihood(problem, point), region
        self._uniform_ends = uniform_end_unknowns(region)
        self._smooth = [i for i in range(len(point)) if i not in self._uniform_ends]

    def loglik(self, point: Floats) -> float:
        """Return the log likelihood, or -inf outside the feasible region."""
        return self.likelihood(point) if self.region.contains(point) else -math.inf

    def _within(self, point: Floats, free: Sequence[int]) -> tuple[BoxCoordinates, Callable[[Floats], float]]:
        """Return box coordinates for the unknowns in `free`, and the log likelihood as a function of them."""
        box = BoxCoordinates(self.region, point, free)
        return box, lambda position: self.loglik(box.point(position))

    def start(self, number: int, seed: int) -> Floats:
        """Return the user's start as number 0, and after it random ones at which the logs are possible."""
        given = self.region.start
        if number == 0:
            return given
        random = np.random.Generator(np.random.Philox(key=stream_key(seed, f"hidden start {number}")))
        box = BoxCoordinates(self.region, given, range(len(given)))
        position, drawn = box.position(given), []
        for u, domain in zip(position, box.domains, strict=True):
            ends = [end for end in (domain.low, domain.high) if math.isfinite(end)]
            offset = random.normal(0, _START_SPREAD)
            if len(ends) == 2:
                drawn.append(ends[0] + (ends[1] - ends[0]) * random.uniform(0.02, 0.98))
            else:
                drawn.append(ends[0] + (u - ends[0]) * math.exp(offset) if ends else u + offset)
        nearer = (box.point(position + (np.array(drawn) - position) / 4**k) for k in range(5))
        return next((point for point in nearer if self.loglik(point) > -math.inf), given)

    def iterative(self, start: Floats) -> dict[str, object]:
        """Maximise by the EM algorithm, and return a `SearchResult` with the iterates added.

        This is the iterative analysis of Buchholz, Krull and Horton (2011), Algorithm 2. No step lowers the likelihood.
        Small steps do not show that EM is near a maximum, and it may run out of iterations. So Newton's method always
        goes on from where it stopped, and decides whether the search has "settled".
        """
        points, logliks, stopped = [start], [self.likelihood(start)], False
        while not stopped and len(points) <= _MAX_EM_ITERATIONS:
            before, (_, counts) = self.likelihood.latest.probabilities, self.likelihood.latest.posterior()
            point = _maximise_expectation(self.region, points[-1], counts)
            if not (loglik := self.likelihood(point)) > -np.inf:
                break
            points.append(point)
            logliks.append(loglik)
            stopped = np.abs(self.likelihood.latest.probabilities - before).max() < _EM_TOLERANCE
        found = self.direct(points[-1])
        saddle = stopped and found["loglik"] > logliks[-1] + 1e-4 and self._is_saddle(points[-1])
        return {**found, "trace": np.array(points), "trace_loglik": np.array(logliks), "saddle": bool(saddle)}

    def _is_saddle(self, point: Floats) -> bool:
        """Say whether the log likelihood curves upwards in some direction that no bound blocks."""
        box, loglik = self._within(point, self._smooth)
        rescaled = profile.Reparameterisation(loglik, box.position(point), box.domains)
        position = rescaled.coordinates(box.position(point))
        inner = (position > rescaled.objective.low + 1e-6) & (position < rescaled.objective.high - 1e-6)
        hessian = rescaled.objective.derivatives(position[None], np.zeros(1, np.intp))[2][0][np.ix_(inner, inner)]
        return bool(inner.any() and np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[-1] > 0)

    def direct(self, point: Floats) -> SearchResult:
        """Maximise from a point: by Newton's method, alternating with a simplex search over the ends of uniform delays.

        The alternation has converged when a whole round gains nothing. If that never happens, it has not "settled".
        """
        value, settled, flat = self.loglik(point), True, False
        for round_ in range(_MAX_ROUNDS):
            before = value
            if self._uniform_ends:
                point = self._simplex(lambda x: -self.loglik(x), point)
            if self._smooth:
                box, loglik = self._within(point, self._smooth)
                top = profile.maximise(loglik, box.position(point), box.domains)
                point, settled, flat = box.point(profile.refine_maximum(loglik, top)), top.settled, profile.is_flat(top)
            value = self.loglik(point)
            if not self._uniform_ends or value < before + (1e-6 if round_ < _STRICT_ROUNDS else 1e-3):
                break
        else:
            settled = False
        return {"point": point, "loglik": value, "settled": settled, "flat": flat, "crowded": self.likelihood.crowded}

    def _simplex(self, cost: Callable[[Floats], float], point: Floats) -> Floats:
        """Minimise over the ends of uniform delays by Nelder and Mead's method, restarted with ever smaller simplices.

        A simplex can collapse at a jump, far from the minimum, and SciPy then reports success. So its status is of no
        use: callers judge convergence by whether a further call still makes progress.
        """

        def placed(values: Floats) -> Floats:
            moved = point.copy()
            moved[self._uniform_ends] = values
            return moved

        best, scale = point[self._uniform_ends], np.abs(point[self._uniform_ends]).max() or 1.0
        for size in (0.05, -0.01, 2e-3, -4e-4, 1e-4, -1e-5):
            corners = best + size * scale * np.eye(len(best) + 1, len(best), -1)
            options = {"initial_simplex": corners, "xatol": 1e-9 * scale, "fatol": 1e-7, "maxfev": 150 * len(best)}
            best = scipy.optimize.minimize(
                lambda x: min(cost(placed(x)), 1e300), best, method="Nelder-Mead", options=options
            ).x
        return placed(best)

    def bounds(self, point: Floats, which: int, others: Sequence[Floats], confidence: float) -> dict[str, object]:
        """Return the "ends" of an unknown's profile interval, its "curve", and any "higher" point that turned up.

        `point` is a maximum, and `others` are further local maxima. The end of a uniform delay is known far more
        sharply than a smooth unknown, and in the limit independently of it. So each kind is profiled with the other
        held.
        """
        if which in self._uniform_ends:
            return self._uniform_end_bounds(point, which, confidence)
        box, loglik = self._within(point, [which, *(i for i in self._smooth if i != which)])
        rivals = [box.position(other) for other in others]
        found = profile.profile_bounds(loglik, box.position(point), box.domains, confidence, which=[0], others=rivals)
        higher = box.point(found.estimate) if found.improved else None
        ends, crowded = [found.lower[0], found.upper[0]], self.likelihood.crowded
        curve = profile.profile_curve(loglik, found.estimate, box.domains, ends)
        return {"ends": ends, "higher": higher, "crowded": crowded, "curve": curve}

    def _uniform_end_bounds(self, point: Floats, which: int, confidence: float) -> dict[str, object]:
        """Return what `bounds` does, for an unknown that moves an end of a uniform delay."""
        # Twice the log likelihood ratio at the end of a uniform distribution has two degrees of freedom, not one.
        level = self.loglik(point) - profile.likelihood_drop(confidence, 2)
        ends = [self._furthest(point, which, side, level) for side in (-1, 1)]
        crowded, own = self.likelihood.crowded, np.arange(len(point)) == which
        curve = profile.profile_curve(lambda x: self.loglik(np.where(own, x[0], point)), point[own], [Domain()], ends)
        return {"ends": ends, "higher": None, "crowded": crowded, "curve": curve}

    def _furthest(self, point: Floats, which: int, side: int, level: float) -> float:
        """Return how far down (`side` = -1) or up (1) an unknown can go while the log likelihood stays at `level`."""

        def extend(search: LikelihoodSearch, start: Floats) -> Floats:
            return search._simplex(lambda x: -side * x[which] if search.loglik(x) >= level else math.inf, start)

        far, scale = extend(self, point), np.abs(point[self._uniform_ends]).max()
        # The check has its own likelihood, because calls to one can change the last bits of its later values.
        check = LikelihoodSearch(self.likelihood.problem, self.region, point)
        for _ in range(_MAX_ROUNDS):
            if not abs(far[which]) < 1e9 * scale:
                return side * math.inf
            further = extend(check, far)
            if abs(further[which] - far[which]) <= 0.01 * abs(far[which] - point[which]) + 1e-6 * scale:
                return float(far[which])
            far = further
        problem = f"the search for the interval of {self.region.net.unknowns[which]} did not converge."
        raise InputError(f"{problem} Give it bounds, or move it to parameters.", "start")


def _maximise_expectation(region: FeasibleRegion, point: Floats, table: Floats) -> Floats:
    """Take the M step: return the point under which a table of expected counts is likeliest.

    Fisher scoring finds it. Where each probability is free, its first step gives the ratio of the counts. EM needs only
    a step that is no worse than `point`, so stopping early does no harm.
    """
    rows, columns = zip(*region.net.open_cells, strict=True)
    counts, totals = table[rows, columns], table.sum(axis=1)[list(rows)]

    def expected_loglik(probabilities: Floats) -> float:
        return float(counts @ np.log(np.maximum(probabilities, 1e-300)))

    probabilities, slopes = _probabilities_and_slopes(region, point)
    for _ in range(30):
        scales = np.sqrt(totals / np.maximum(probabilities, 1e-12))
        residuals = np.divide(counts, totals, out=probabilities.copy(), where=totals > 0) - probabilities
        design = slopes * scales[:, None]
        norms = np.linalg.norm(design, axis=0) + 1e-300
        step = np.linalg.lstsq(design / norms, residuals * scales, rcond=1e-9)[0] / norms
        if np.abs(slopes @ step).max() < _EM_TOLERANCE / 100:
            break
        for share in 0.5 ** np.arange(12):
            trial = np.clip(point + share * step, region.low, region.high)
            found = _probabilities_and_slopes(region, trial) if region.contains(trial) else None
            if found and expected_loglik(found[0]) > expected_loglik(probabilities):
                point, (probabilities, slopes) = trial, found
                break
        else:
            break
    return point


def _probabilities_and_slopes(region: FeasibleRegion, point: Floats) -> tuple[Floats, Floats]:
    """Return the probabilities that depend on unknowns, and their derivatives by central differences."""
    count, scales = len(point), np.maximum(np.abs(point), np.abs(region.start))
    steps = np.diag(1e-5 * np.where(scales > 0, scales, 1))
    ahead, behind = np.minimum(point + steps, region.high), np.maximum(point - steps, region.low)
    values = region.net.named(np.vstack([ahead, behind, point]).T)
    probabilities = np.array([probability.evaluate(values) for probability in region.net.open_cells.values()])
    slopes = (probabilities[:, :count] - probabilities[:, count:-1]) / np.maximum(np.diag(ahead - behind), 1e-300)
    return probabilities[:, -1], np.where(np.isfinite(slopes), slopes, 0)


def distinct_maxima(search: LikelihoodSearch, ends: Sequence[SearchResult]) -> dict[str, object]:
    """Return the maxima that differ by more than a swap of identical sources, highest first, and those swaps.

    Searches that did not converge are left out. Stores hold the result under these keys, so they must not change.
    """
    ranked = sorted((end for end in ends if end["settled"]), key=lambda end: -end["loglik"])
    if not ranked:
        raise no_maximum_error(search.region.net, max(ends, key=lambda end: end["loglik"])["point"])
    best = ranked[0]
    orders = [tuple(range(len(best["point"])))] if best["flat"] else _symmetries(search, best["point"], best["loglik"])
    kept, flat = [best], best["flat"]
    for end in ranked[1:]:
        if flat and end["loglik"] > best["loglik"] - LOGLIK_TOLERANCE:
            continue
        as_high = (other for other in kept if other["loglik"] < end["loglik"] + 100 * LOGLIK_TOLERANCE)
        images = (other["point"][np.array(orders)] for other in as_high)
        nearest = (points[np.argmin(relative_distances(points, end["point"]))] for points in images)
        if not any(_is_same_maximum(search, end["point"], end["loglik"], image) for image in nearest):
            kept.append(end)
    points, logliks = np.array([end["point"] for end in kept]), np.array([end["loglik"] for end in kept])
    return {"points": points, "logliks": logliks, "orders": np.array(orders), "flat": flat}


def no_maximum_error(net: Net, point: Floats) -> InputError:
    """Return the error for a likelihood on which no search converged. `point` is the best that one reached."""
    values = some_of((f"{name} = {value:.4g}" for name, value in net.named(point).items()), 12)
    problem = f"the likelihood has no maximum that a search could settle on: it still rises at {values}."
    remedy = "The log may be too short for so many unknowns. Give bounds, or move some unknowns to parameters."
    return InputError(f"{problem} {remedy}", "start")


def _is_same_maximum(search: LikelihoodSearch, point: Floats, loglik: float, other: Floats) -> bool:
    """Say whether no valley lies halfway between two points."""
    return search.loglik((point + other) / 2) > loglik - LOGLIK_TOLERANCE / 10


def relative_distances(points: Floats, point: Floats) -> Floats:
    """Return the squared distance of each row of `points` from a point, with each unknown scaled by its size."""
    scales = np.maximum(np.abs(points).max(axis=0), np.abs(point)) + 1e-300
    return np.asarray((((points - point) / scales) ** 2).sum(axis=1))


def _symmetries(search: LikelihoodSearch, point: Floats, loglik: float) -> list[Order]:
    """Return every order of the unknowns that swaps of sources produce, where those leave the likelihood as it is."""
    swaps = []
    for swap in dict.fromkeys(_swaps(search.region.net)):
        image = point[list(swap)]
        if abs(search.loglik(image) - loglik) < LOGLIK_TOLERANCE and not _is_same_maximum(search, point, loglik, image):
            swaps.append(swap)
    orders = [tuple(range(len(point)))]
    known = set(orders)
    for order in orders:
        for swap in swaps:
            if (composed := tuple(order[i] for i in swap)) not in known and len(orders) < _MAX_IMAGES:
                known.add(composed)
                orders.append(composed)
    return orders


def _swaps(net: Net) -> Iterator[Order]:
    """Suggest exchanges of the unknowns of two transitions, and of two parts of the net that are built alike."""
    names = [[*(name for _, p in sorted(t.emit.items()) for name in p.names), *t.delay_names] for t in net.transitions]
    links = [set(np.flatnonzero(np.any([t.takes, t.gives, t.blocked_by], axis=0))) for t in net.transitions]
    parts: list[list[int]] = []
    for number, places in enumerate(links):
        joined = [part for part in parts if any(places & links[other] for other in part)]
        parts = [part for part in parts if part not in joined] + [sorted([number, *itertools.chain(*joined)])]
    for groups in (names, [[name for number in part for name in names[number]] for part in parts]):
        for ours, theirs in itertools.combinations(groups, 2):
            first, second = ([net.unknowns.index(name) for name in dict.fromkeys(group)] for group in (ours, theirs))
            first, second = [i for i in first if i not in second], [i for i in second if i not in first]
            if first and len(first) == len(second):
                partners = dict(zip(first + second, second + first, strict=True))
                yield tuple(partners.get(i, i) for i in range(len(net.unknowns)))


def indistinguishable_transitions(net: Net, point: Floats, *, in_symbols: bool = False) -> list[list[str]]:
    """Return the groups of transitions that have the same arcs and delays, by name.

    Only their symbols can tell those apart. With `in_symbols`, their probabilities must agree too.
    """
    groups: dict[object, list[str]] = {}
    probabilities = net.probabilities(point)
    for row, (t, delay) in enumerate(zip(net.transitions, net.distributions(point), strict=True)):
        first_like_it = np.argmax(np.abs(probabilities - probabilities[row]).max(axis=1) < 1e-4) if in_symbols else 0
        groups.setdefault((t.takes, t.gives, t.blocked_by, t.keeps_age, delay, first_like_it), []).append(t.name)
    return [names for names in groups.values() if len(names) > 1]
