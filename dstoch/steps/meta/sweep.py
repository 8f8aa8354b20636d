"""A sweep: a step at every combination of some keys' values, on common random numbers."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import product
from typing import Any, Self, TypeVar

import numpy as np

from dstoch.core.errors import InputError
from dstoch.engine.blocks import NO_STATISTIC, Arrays, Blocks, KeptVariable, TrialWork, Work
from dstoch.inputs.spec import KeyPath, key_path, without
from dstoch.steps.contract import Extends, Job, Settings
from dstoch.steps.meta.axes import Axis, at_point, point_names
from dstoch.steps.meta.combine import combine_results
from dstoch.steps.meta.sweep_summary import sweep_tables
from dstoch.steps.result import Result
from dstoch.steps.step import PlainStep, Sources, Step

T = TypeVar("T")
RowReader = Callable[[range], Arrays]

_MAX_VALUES_PER_CHUNK = 2**22
_IDENTITIES = "settings of the points"


@dataclasses.dataclass(frozen=True)
class Sweep(Step):
    """A step for each point.

    A point's work is stored under its identity, a digest of its settings, so it outlives any change to the values.
    """

    axes: Mapping[str, Axis]
    steps: Sequence[Step]
    identities: Sequence[str]

    @classmethod
    def read(cls, axes: Mapping[str, Axis], steps: Sequence[Step]) -> Self:
        swept = {axis.path[0] for axis in axes.values()}
        return cls(axes, steps, [_identity(step, swept) for step in steps])

    @property
    def points(self) -> Sequence[PlainStep]:
        return [step.plain for step in self.steps]

    def replace(self, values: Mapping[KeyPath, object]) -> Self:
        return dataclasses.replace(self, steps=self._for_each_point(lambda step: step.replace(values)))

    def resolve(self, sources: Sources) -> Self:
        return dataclasses.replace(self, steps=self._for_each_point(lambda step: step.resolve(sources)))

    def _for_each_point(self, function: Callable[[Step], T]) -> list[T]:
        named = zip(point_names(self.axes), self.steps, strict=True)
        return [at_point(name)(function)(step) for name, step in named]

    def select(self, labels: Mapping[str, object]) -> Iterator[Self]:
        """Yield each point that has these labels as a sweep of its own, without any draws of its inputs."""
        places = product(*(axis.labels for axis in self.axes.values()))
        for place, point, identity in zip(places, self.points, self.identities, strict=True):
            own = dict(zip(self.axes, place, strict=True))
            if all(labels.get(dim, label) == label for dim, label in own.items()):
                axes = {dim: axis.replace({("values",): [own[dim]]}) for dim, axis in self.axes.items()}
                yield type(self)(axes, [point], [identity])

    def settings(self, *, defaults: bool = True) -> Settings:
        settings = self.steps[0].settings(defaults=defaults)
        for axis in self.axes.values():
            settings = _drop_setting(settings, axis.path)
        axes = {dim: {"key": axis.key, "values": axis.labels} for dim, axis in self.axes.items()}
        return settings | {"sweep": axes, _IDENTITIES: list(self.identities)}

    def extendable_keys(self) -> Mapping[str, Extends]:
        lists = [*(f"sweep.{dim}.values" for dim in self.axes), _IDENTITIES]
        return {**self.steps[0].extendable_keys(), **dict.fromkeys(lists, _includes)}

    @cached_property
    def job(self) -> Job:
        jobs = self._jobs
        remarks = list(dict.fromkeys(remark for job in jobs for remark in job.remarks))
        if any(blocks.kept for job in jobs for blocks in job.blocks) and not self._runs_are_alike:
            remarks.append("the points' runs differ in shape, so the result holds their summaries only.")
        holds_the_gil = any(job.holds_the_gil for job in jobs)
        gathering = self._gathering([[blocks.compute for blocks in job.blocks] for job in jobs])
        layout = _digest([list(self.axes), self._part_names])
        return Job(self._run, self._estimate_cost, remarks, holds_the_gil, gathering, layout=layout)

    @cached_property
    def _jobs(self) -> list[Job]:
        return self._for_each_point(lambda step: step.job)

    @property
    def _part_names(self) -> list[str]:
        """Where each point is stored. A new first point can change the length of all the points' blocks."""
        length = self.plain.paired_length
        return [f"{identity}-{length}" if length else identity for identity in self.identities]

    def _estimate_cost(self, trial: TrialWork) -> None:
        named = zip(point_names(self.axes), self._jobs, strict=True)
        trial.run_parts({name: at_point(name)(job.try_out) for name, job in named})

    def _run(self, work: Work) -> Result:
        # Points with the same settings share a part, and run once.
        named = zip(self._part_names, point_names(self.axes), self._jobs, strict=True)
        parts = {part: at_point(name)(partial(_run_point, job)) for part, name, job in named}
        found = dict(zip(parts, work.run_parts(parts), strict=True))
        results, readers = zip(*(found[part] for part in self._part_names), strict=True)
        for dim in self.axes:
            if any(dim in result.data.variables or dim in result.data.dims for result in results):
                raise InputError(f'the result has a "{dim}" of its own. Give the sweep another name.', "sweep", dim)
        for blocks in self._gathering(readers):
            work.reduce(blocks)
        result = combine_results(results, self.axes, self.plain.spec)
        return result.extend({}, answers=json.dumps(sweep_tables(self.plain.kind, result.data)))

    @cached_property
    def _runs_are_alike(self) -> bool:
        """Whether the points' kept runs can stand side by side in one array."""

        def shapes(job: Job) -> list[object]:
            return [(b.dim, b.count, b.labels, {name: k.sizes for name, k in b.kept.items()}) for b in job.blocks]

        columns_differ = any(axis.path[0] in ("times", "data") for axis in self.axes.values())
        return not columns_differ and all(shapes(job) == shapes(self._jobs[0]) for job in self._jobs)

    def _gathering(self, readers: Sequence[Sequence[RowReader]]) -> list[Blocks[Any]]:
        """Describe the copying of the points' kept runs into arrays that have the swept dimensions."""
        if not self._runs_are_alike:
            return []
        grid, gathering = {dim: len(axis.labels) for dim, axis in self.axes.items()}, []
        for number, blocks in enumerate(self._jobs[0].blocks):
            if kept := {name: KeptVariable({**grid, **k.sizes}, k.attrs, k.dtype) for name, k in blocks.kept.items()}:
                row_size = sum(math.prod(variable.sizes.values()) for variable in kept.values())
                length = min(blocks.length, 1 << (max(_MAX_VALUES_PER_CHUNK // row_size, 1).bit_length() - 1))
                gather = partial(_gather, [of_point[number] for of_point in readers], kept)
                gathering.append(Blocks(blocks.dim, blocks.count, length, gather, NO_STATISTIC, kept, blocks.labels))
        return gathering


def _run_point(job: Job, work: Work) -> tuple[Result, list[RowReader]]:
    return job.run(work), [work.reader(blocks) for blocks in job.blocks]


def _gather(readers: Sequence[RowReader], kept: Mapping[str, KeptVariable], items: range) -> Arrays:
    points = [read(items) for read in readers]
    return {
        name: np.stack([point[name] for point in points], axis=1).reshape(len(items), *variable.sizes.values())
        for name, variable in kept.items()
    }


def _identity(step: Step, swept: set[str]) -> str:
    """Digest a point's settings. Neither a default that a later release adds, nor an extension, may change it."""
    settings = step.settings(defaults=False)
    for path in map(key_path, step.extendable_keys()):
        if path[0] not in swept:
            settings = _drop_setting(settings, path)
    return _digest(settings)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _includes(new: list[object], old: list[object]) -> bool:
    return set(old) <= set(new)


def _drop_setting(settings: Settings, path: KeyPath) -> Settings:
    """Drop a key's setting. If it is stored under another name, as a rate is, drop the table that holds it."""
    others, inner = without(settings, path[0]), settings.get(path[0])
    if len(path) > 1 and isinstance(inner, dict) and path[1] in inner:
        return others | {path[0]: _drop_setting(inner, path[1:])}
    return others
