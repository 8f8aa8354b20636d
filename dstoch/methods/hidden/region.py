"""The values that a net's unknowns can take, worked out from its expressions, and coordinates that make them a box."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.fitting.transforms import Domain
from dstoch.methods.hidden.net import ROUNDING_SLACK, Constraint, Net, polynomial_degree


def _respected(limit: Constraint, values: Mapping[str, float | Floats], slack: float = ROUNDING_SLACK) -> Bools:
    x = limit.expression.evaluate(values)
    if limit.exclusive:
        return np.asarray((x > limit.low) & (x < limit.high))
    return np.asarray((x >= limit.low - slack) & (x <= limit.high + slack) & (abs(x) < math.inf))


class FeasibleRegion:
    """`domains` has each unknown's own range around the start. Limits on several at once, as on 1 - a - b, cut it."""

    def __init__(self, net: Net, start: Floats, bounds: Mapping[str, tuple[float, float]]) -> None:
        self.net, self.start = net, start
        limits = list(dict.fromkeys(net.limits()))
        self.domains = [
            _domain(name, value, [x for x in limits if x.expression.names == (name,)], bounds.get(name))
            for name, value in net.named(start).items()
        ]
        self.low, self.high = np.array([(d.low, d.high) for d in self.domains]).reshape(-1, 2).T
        affine = [limit for limit in limits if polynomial_degree(limit.expression) == 1]
        self._unsure = [x for x in limits if x not in affine or x.exclusive or len(x.expression.names) > 1]
        self.planes = self._planes([limit for limit in affine if len(limit.expression.names) > 1])

    def contains(self, point: Floats) -> bool:
        inside = bool(((point >= self.low) & (point <= self.high)).all())
        values = self.net.named(point)
        return inside and all(_respected(limit, values) for limit in self._unsure)

    def _planes(self, limits: Sequence[Constraint]) -> Floats:
        """Return rows r for which r @ (*point, 1) >= 0."""
        count, rows = len(self.start), []
        corners = dict(zip(self.net.unknowns, np.eye(count, count + 1), strict=True))
        for limit in limits:
            row = limit.expression.evaluate(corners)
            row[:-1] -= row[-1]
            one = np.eye(count + 1)[-1]
            rows += [side * (row - end * one) for side, end in ((1, limit.low), (-1, limit.high)) if math.isfinite(end)]
        return np.array(rows).reshape(-1, count + 1)


def _domain(name: str, start: float, limits: Sequence[Constraint], bounds: tuple[float, float] | None) -> Domain:
    low, high = bounds or (-math.inf, math.inf)
    low, high = max(low, _end(name, start, limits, -1)), min(high, _end(name, start, limits, 1))
    ends = [end for end in (low, high) if math.isfinite(end)]
    exclusive = not all(_respected(limit, {name: end}) for limit in limits for end in ends)
    return Domain(min(low, start), max(high, start), exclusive)


def _end(name: str, start: float, limits: Sequence[Constraint], side: int) -> float:
    """Walk away from the start until a limit is broken, and close in on that place."""
    with np.errstate(over="ignore"):
        values = start + side * (abs(start) or 1.0) * np.concatenate([[0], 2 ** np.arange(-40, 300, 1 / 16)])
    values = values[np.isfinite(values)]
    for _ in range(12):
        valid = np.all([_respected(limit, {name: values}, 0) for limit in limits] or [values == values], axis=0)
        valid[0] = True
        if valid.all():
            return side * math.inf
        inside, outside = values[np.argmin(valid) - 1], values[np.argmin(valid)]
        values = np.linspace(inside, outside, 65)
    if inside * outside <= 0:
        return 0.0
    sizes = [abs(x.expression.evaluate({name: inside})) for x in limits if not _respected(x, {name: outside}, 0)]
    if all(size > 1e300 or 0 < size < 1e-300 for size in sizes):  # only the floats have run out, as for exp(x)
        return side * math.inf
    return float(f"{outside:.15g}")


class BoxCoordinates:
    """A box that maps onto the region, for the unknowns numbered in `free`. The others keep their values in `point`.

    The first coordinate is that unknown itself. A later one whose range depends on those before it is its place within
    that range. The ranges come from Fourier-Motzkin elimination. Limits that are not linear stay inside the box.
    """

    def __init__(self, region: FeasibleRegion, point: Floats, free: Sequence[int]) -> None:
        self._point, self._free = np.append(point, 1.0), list(free)
        self._walls: dict[int, tuple[Floats, Floats]] = {}
        domains, rows, unit = {}, region.planes, np.eye(len(self._point))
        for place, i in reversed(list(enumerate(free))):
            own = region.domains[i]
            walls = [
                side * (unit[i] - end * unit[-1]) for side, end in ((1, own.low), (-1, own.high)) if abs(end) < np.inf
            ]
            touched = np.abs(rows[:, i]) > 1e-14
            mine = np.vstack([rows[touched] / np.abs(rows[touched, i : i + 1]), *walls])
            floors, ceilings = -mine[mine[:, i] > 0], mine[mine[:, i] < 0]
            floors[:, i] = ceilings[:, i] = 0
            if mine[:, self._free[:place]].any():
                self._walls[i] = floors, ceilings
                domains[i] = Domain(0, 1 if len(floors) and len(ceilings) else math.inf)
            else:
                low, high = _span(floors, ceilings, self._point)
                domains[i] = Domain(min(low, point[i]) + 0.0, max(high, point[i]), own.exclusive)
            rows = np.unique(np.vstack([rows[~touched], *(ceilings - floor for floor in floors)]).round(14), axis=0)
        self.domains = [domains[i] for i in free]

    def point(self, place: Floats) -> Floats:
        point = self._point.copy()
        for i, u in zip(self._free, place, strict=True):
            point[i] = u
            if i in self._walls:
                origin, length = self._ruler(i, point)
                point[i] = origin + u * length
        return point[:-1]

    def place(self, point: Floats) -> Floats:
        place, whole = point[self._free], np.append(point, 1.0)
        for number, i in enumerate(self._free):
            if i in self._walls:
                origin, length = self._ruler(i, whole)
                place[number] = np.clip((point[i] - origin) / length, 0, self.domains[number].high) if length else 0.5
        return place

    def _ruler(self, i: int, point: Floats) -> tuple[float, float]:
        low, high = _span(*self._walls[i], point)
        return (high, -1) if low == -math.inf else (low, 1) if high == math.inf else (low, max(high - low, 0))


def _span(floors: Floats, ceilings: Floats, point: Floats) -> tuple[float, float]:
    return float((floors @ point).max(initial=-math.inf)), float((ceilings @ point).min(initial=math.inf))
