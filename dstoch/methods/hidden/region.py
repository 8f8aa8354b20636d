"""The feasible region of a net's unknowns, derived from its expressions, and coordinates that make it a box."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.fitting.transforms import Domain
from dstoch.methods.hidden.net import ROUNDING_SLACK, Constraint, Net, polynomial_degree


def _is_satisfied(limit: Constraint, values: Mapping[str, float | Floats], slack: float = ROUNDING_SLACK) -> Bools:
    x = limit.expression.evaluate(values)
    if limit.exclusive:
        return np.asarray((x > limit.low) & (x < limit.high))
    return np.asarray((x >= limit.low - slack) & (x <= limit.high + slack) & (abs(x) < math.inf))


class FeasibleRegion:
    """The values of the unknowns at which every probability and delay is valid, within the user's bounds.

    `domains` has each unknown's own range around the start, with its ends in `low` and `high`. Constraints on several
    unknowns at once, as on 1 - a - b, cut that box; `planes` holds the linear ones.
    """

    def __init__(self, net: Net, start: Floats, bounds: Mapping[str, tuple[float, float]]) -> None:
        self.net, self.start = net, start
        limits = list(dict.fromkeys(net.limits()))
        self.domains = [
            _domain(name, value, [x for x in limits if x.expression.names == (name,)], bounds.get(name))
            for name, value in net.named(start).items()
        ]
        self.low, self.high = np.array([(d.low, d.high) for d in self.domains]).reshape(-1, 2).T
        affine = [limit for limit in limits if polynomial_degree(limit.expression) == 1]
        self._beyond_the_box = [x for x in limits if x not in affine or x.exclusive or len(x.expression.names) > 1]
        self.planes = self._planes([limit for limit in affine if len(limit.expression.names) > 1])

    def contains(self, point: Floats) -> bool:
        inside = bool(((point >= self.low) & (point <= self.high)).all())
        values = self.net.named(point)
        return inside and all(_is_satisfied(limit, values) for limit in self._beyond_the_box)

    def _planes(self, limits: Sequence[Constraint]) -> Floats:
        """Return linear constraints as rows r for which r @ (*point, 1) >= 0."""
        count, rows = len(self.start), []
        corners = dict(zip(self.net.unknowns, np.eye(count, count + 1), strict=True))
        for limit in limits:
            row = limit.expression.evaluate(corners)
            row[:-1] -= row[-1]
            one = np.eye(count + 1)[-1]
            rows += [side * (row - end * one) for side, end in ((1, limit.low), (-1, limit.high)) if math.isfinite(end)]
        return np.array(rows).reshape(-1, count + 1)


def _domain(name: str, start: float, limits: Sequence[Constraint], bounds: tuple[float, float] | None) -> Domain:
    """Return the range around `start` in which one unknown satisfies its own constraints and the user's bounds."""
    low, high = bounds or (-math.inf, math.inf)
    low, high = max(low, _find_end(name, start, limits, -1)), min(high, _find_end(name, start, limits, 1))
    ends = [end for end in (low, high) if math.isfinite(end)]
    exclusive = not all(_is_satisfied(limit, {name: end}) for limit in limits for end in ends)
    return Domain(min(low, start), max(high, start), exclusive)


def _find_end(name: str, start: float, limits: Sequence[Constraint], side: int) -> float:
    """Return the nearest value below (`side` = -1) or above (1) the start at which a constraint is violated."""
    with np.errstate(over="ignore"):
        values = start + side * (abs(start) or 1.0) * np.concatenate([[0], 2 ** np.arange(-40, 300, 1 / 16)])
    values = values[np.isfinite(values)]
    for _ in range(12):  # each round narrows the bracket 64-fold, so 12 reach the precision of a float
        valid = np.ones(len(values), bool)
        for limit in limits:
            valid &= _is_satisfied(limit, {name: values}, 0)
        valid[0] = True
        if valid.all():
            return side * math.inf
        inside, outside = values[np.argmin(valid) - 1], values[np.argmin(valid)]
        values = np.linspace(inside, outside, 65)
    if inside * outside <= 0:
        return 0.0
    sizes = [abs(x.expression.evaluate({name: inside})) for x in limits if not _is_satisfied(x, {name: outside}, 0)]
    if all(size > 1e300 or 0 < size < 1e-300 for size in sizes):  # only the floats have run out, as for exp(x)
        return side * math.inf
    return float(f"{outside:.15g}")


class BoxCoordinates:
    """A map from a box onto the feasible region, so that an optimiser needs only simple bounds.

    It covers the unknowns numbered in `free`; the others keep their values in `point`. The first coordinate is that
    unknown itself. A later one whose range depends on those before it is its relative position within that range. The
    ranges come from Fourier-Motzkin elimination. Constraints that are not linear remain inside the box.
    """

    def __init__(self, region: FeasibleRegion, point: Floats, free: Sequence[int]) -> None:
        self._point, self._free = np.append(point, 1.0), list(free)
        self._bounds: dict[int, tuple[Floats, Floats]] = {}
        domains, rows, unit = {}, region.planes, np.eye(len(self._point))
        for position, i in reversed(list(enumerate(free))):
            own = region.domains[i]
            own_bounds = [
                side * (unit[i] - end * unit[-1]) for side, end in ((1, own.low), (-1, own.high)) if abs(end) < np.inf
            ]
            touched = np.abs(rows[:, i]) > 1e-14
            relevant = np.vstack([rows[touched] / np.abs(rows[touched, i : i + 1]), *own_bounds])
            floors, ceilings = -relevant[relevant[:, i] > 0], relevant[relevant[:, i] < 0]
            floors[:, i] = ceilings[:, i] = 0
            if relevant[:, self._free[:position]].any():
                self._bounds[i] = floors, ceilings
                domains[i] = Domain(0, 1 if len(floors) and len(ceilings) else math.inf)
            else:
                low, high = _span(floors, ceilings, self._point)
                domains[i] = Domain(min(low, point[i]) + 0.0, max(high, point[i]), own.exclusive)
            rows = np.unique(np.vstack([rows[~touched], *(ceilings - floor for floor in floors)]).round(14), axis=0)
        self.domains = [domains[i] for i in free]

    def point(self, position: Floats) -> Floats:
        """Return the unknowns at a position in the box."""
        point = self._point.copy()
        for i, u in zip(self._free, position, strict=True):
            point[i] = u
            if i in self._bounds:
                origin, length = self._origin_and_length(i, point)
                point[i] = origin + u * length
        return point[:-1]

    def position(self, point: Floats) -> Floats:
        """Return the position in the box of given unknowns."""
        position, whole = point[self._free], np.append(point, 1.0)
        for number, i in enumerate(self._free):
            if i in self._bounds:
                origin, length = self._origin_and_length(i, whole)
                high = self.domains[number].high
                position[number] = np.clip((point[i] - origin) / length, 0, high) if length else 0.5
        return position

    def _origin_and_length(self, i: int, point: Floats) -> tuple[float, float]:
        """Return the value of unknown i at coordinate 0, and its change per unit, given the unknowns before it."""
        low, high = _span(*self._bounds[i], point)
        return (high, -1) if low == -math.inf else (low, 1) if high == math.inf else (low, max(high - low, 0))


def _span(floors: Floats, ceilings: Floats, point: Floats) -> tuple[float, float]:
    """Return the greatest of the linear lower bounds and the least of the upper ones, at a point."""
    return float((floors @ point).max(initial=-math.inf)), float((ceilings @ point).min(initial=math.inf))
