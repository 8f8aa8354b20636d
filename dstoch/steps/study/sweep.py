"""A step at every combination of some keys' values, on common random numbers."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
import xarray as xr
from pydantic import PrivateAttr

from dstoch.core.errors import InputError, some_of
from dstoch.engine.blocks import NO_STATISTIC, Arrays, Blocks, KeptVariable, Work
from dstoch.engine.estimate import TrialWork
from dstoch.steps.step import DEVIATION, Covers, Step
from dstoch.steps.study.axes import Axis, at_point, point_names
from dstoch.steps.study.combine import combined, paired_changes, told_apart
from dstoch.steps.study.headlines import swept_answers
from dstoch.steps.study.wrapper import Wrapper

_MAX_VALUES_A_CHUNK = 2**22

Reader = Callable[[range], Arrays]


class Swept(Wrapper):
    """Each point's blocks are stored under a digest of its settings, so they outlive any change to the list of values.

    The inner step is the first point.
    """

    _axes: Mapping[str, Axis] = PrivateAttr()
    _points: Sequence[Step] = PrivateAttr()

    @classmethod
    def of(cls, axes: Mapping[str, Axis], points: Sequence[Step], leader: Step) -> Self:
        """`leader` is the step whose blocks those of the points line up with."""
        swept = cls.around(points[0])
        swept._axes = axes
        return swept._at([point.paired_with(leader) for point in points])

    def _at(self, points: Sequence[Step]) -> Self:
        swept = self.holding(points[0])
        swept._points = points
        return swept

    def _named_points(self) -> Iterator[tuple[str, Step]]:
        return zip(point_names(self._axes), self._points, strict=True)

    def given(self, results: Mapping[str, xr.Dataset]) -> Self:
        return self._at([at_point(name, point.given, results) for name, point in self._named_points()])

    def changed(self, **keys: Any) -> Self:
        return self._at([point.changed(**keys) for point in self._points])

    def only_at(self, labels: Mapping[str, Any]) -> Iterator[Self]:
        """Yield each point that has these labels as a sweep of its own, with no draws of its inputs."""
        for values, point in zip(product(*(a.labels for a in self._axes.values())), self._points, strict=True):
            place = dict(zip(self._axes, values, strict=True))
            if all(labels.get(dim, label) == label for dim, label in place.items()):
                swept = self._at([point.unwrapped()])
                swept._axes = {d: axis.model_copy(update={"values": [place[d]]}) for d, axis in self._axes.items()}
                yield swept

    @property
    def axes(self) -> Mapping[str, Axis]:
        return self._axes

    def holds_the_gil(self) -> bool:
        return any(point.holds_the_gil() for point in self._points)

    def remarks(self) -> list[str]:
        remarks = list(dict.fromkeys(remark for point in self._points for remark in point.remarks()))
        if any(blocks.kept for point in self._points for blocks in point.blocks()) and not self._alike():
            remarks.append("the points' runs differ in shape, so the result holds their summaries only.")
        return remarks

    def _identities(self) -> list[str]:
        """A default that a later release adds must not change them, and nor must asking for more."""
        swept, identities = {axis.path[0] for axis in self._axes.values()}, []
        for point in self._points:
            fixed = point.settings(defaults=False)
            for path in (key.split(".") for key in point.extendable_keys()):
                fixed = fixed if path[0] in swept else _without(fixed, path)
            identities.append(hashlib.sha256(json.dumps(fixed, sort_keys=True).encode()).hexdigest()[:16])
        return identities

    def _places(self) -> list[str]:
        """Name where each point is stored. A new first point can change the length of everyone's blocks."""
        length = getattr(self.unwrapped(), "paired_length", 0)
        return [f"{identity}-{length}" if length else identity for identity in self._identities()]

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        settings = super().settings(defaults=defaults)
        for axis in self._axes.values():
            settings = _without(settings, axis.path)
        axes = {dim: {"key": axis.key, "values": axis.labels} for dim, axis in self._axes.items()}
        return settings | {"kind": self.kind, "sweep": axes, "settings of the points": self._identities()}

    def extendable_keys(self) -> dict[str, Covers]:
        lists = [*(f"sweep.{dim}.values" for dim in self._axes), "settings of the points"]
        return super().extendable_keys() | dict.fromkeys(lists, _includes)

    def layout(self) -> str:
        return hashlib.sha256(json.dumps([list(self._axes), self._places()]).encode()).hexdigest()[:16]

    def estimate_cost(self, trial: TrialWork) -> None:
        trial.run_parts({name: partial(at_point, name, point.estimate_cost) for name, point in self._named_points()})

    def blocks(self) -> list[Blocks[Any]]:
        return self._gathered([[blocks.compute for blocks in point.blocks()] for point in self._points])

    def compute(self, work: Work) -> xr.Dataset:
        identities = self._places()
        parts = {
            key: partial(at_point, n, _run, p) for key, (n, p) in zip(identities, self._named_points(), strict=True)
        }
        by_identity = dict(zip(parts, work.run_parts(parts), strict=True))
        results, readers = map(list, zip(*(by_identity[identity] for identity in identities), strict=True))
        for dim in self._axes:
            if any(dim in result.variables or dim in result.dims for result in results):
                raise InputError(f'the result has a "{dim}" of its own. Give the sweep another name.', "sweep", dim)
        for blocks in self._gathered(readers):
            work.reduce(blocks)
        results = [_noting_names(*pair) for pair in told_apart(results)]
        result = combined(paired_changes(results), self._axes, self.time_unit)
        keys = json.dumps({dim: axis.key for dim, axis in self._axes.items()})
        warnings = [*self._warnings(results), *_about_idle_keys(results, self._axes)]
        result.attrs |= {"sweeps": keys, "warnings": "\n".join(warnings)}
        return result.assign_attrs(answers=json.dumps(swept_answers(result)))

    def _warnings(self, results: Sequence[xr.Dataset]) -> list[str]:
        places: dict[str, list[str]] = {}
        for name, result in zip(point_names(self._axes), results, strict=True):
            for warning in result.attrs["warnings"].splitlines():
                places.setdefault(warning, []).append(name)
        return [
            warning if len(names) == len(results) else f"At {some_of((f'({name})' for name in names), 3)}: {warning}"
            for warning, names in places.items()
        ]

    def _alike(self) -> bool:
        def shapes(point: Step) -> list[Any]:
            return [(b.dim, b.count, b.labels, {n: k.sizes for n, k in b.kept.items()}) for b in point.blocks()]

        varies = any(axis.path[0] in ("times", "data") for axis in self._axes.values())  # the columns' meaning does
        return not varies and all(shapes(point) == shapes(self._inner) for point in self._points)

    def _gathered(self, readers: Sequence[Sequence[Reader]]) -> list[Blocks[Any]]:
        """Describe the copying of the points' kept runs into arrays that have the swept dimensions."""
        grid, gathered = {dim: len(axis.labels) for dim, axis in self._axes.items()}, []
        for number, blocks in enumerate(self._inner.blocks() if self._alike() else []):
            if kept := {name: KeptVariable({**grid, **k.sizes}, k.attrs, k.dtype) for name, k in blocks.kept.items()}:
                a_row = sum(int(np.prod(list(k.sizes.values()))) for k in kept.values())
                length = min(blocks.length, 1 << (max(_MAX_VALUES_A_CHUNK // a_row, 1).bit_length() - 1))
                gather = partial(_gather, [of_point[number] for of_point in readers], kept)
                gathered.append(Blocks(blocks.dim, blocks.count, length, gather, NO_STATISTIC, kept, blocks.labels))
        return gathered


def _noting_names(result: xr.Dataset, renamed: Mapping[str, str]) -> xr.Dataset:
    if not (names := [new for old, new in renamed.items() if not old.endswith(("_se", DEVIATION))]):
        return result
    note = f"Results with other dimensions than at the other points are stored apart, as {some_of(names, 4)}."
    return result.assign_attrs(warnings="\n".join([*result.attrs["warnings"].splitlines(), note]))


def _about_idle_keys(results: Sequence[xr.Dataset], axes: Mapping[str, Axis]) -> Iterator[str]:
    """Such as a default that every component overrides. Equal answers would read as a finding."""
    grid = np.arange(len(results)).reshape([len(axis.labels) for axis in axes.values()])
    for number, (dim, axis) in enumerate(axes.items()):
        lines = np.moveaxis(grid, number, -1).reshape(-1, len(axis.labels))
        if len(axis.labels) > 1 and all(results[first].equals(results[i]) for first, *rest in lines for i in rest):
            yield f"Every value of {dim} gives the same result. Check that the step uses {axis.key}."


def _run(point: Step, work: Work) -> tuple[xr.Dataset, list[Reader]]:
    return point.compute(work), [work.reader(blocks) for blocks in point.blocks()]


def _gather(readers: Sequence[Reader], kept: Mapping[str, KeptVariable], items: range) -> Arrays:
    points = [read(items) for read in readers]
    return {
        name: np.stack([point[name] for point in points], axis=1).reshape(len(items), *spec.sizes.values())
        for name, spec in kept.items()
    }


def _includes(new: Any, old: Any) -> bool:
    return set(old) <= set(new)


def _without(settings: Mapping[str, Any], path: Sequence[str]) -> dict[str, Any]:
    """Drop what a swept key can change. One that is stored under another name, as a rate is, takes its table along."""
    first, *rest = path
    others = {key: value for key, value in settings.items() if key != first}
    inner = settings.get(first)
    if rest and isinstance(inner, Mapping) and rest[0] in inner:
        return others | {first: _without(inner, rest)}
    return others
