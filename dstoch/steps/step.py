"""A step of a pipeline: a kind with its keys, and the references that join it to other steps."""

import dataclasses
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import xarray as xr

from dstoch.core.errors import DstochWarning, InputError, locate_errors
from dstoch.core.wording import join_words
from dstoch.engine.blocks import WorkInMemory
from dstoch.inputs.spec import KeyPath, Keys, set_key
from dstoch.steps.contract import Extends, Job, Kind, Settings, StepSpec
from dstoch.steps.refs import Ref, find_references
from dstoch.steps.registry import KINDS, load_kind

FindExport = Callable[[Ref[object]], object]


class Step(ABC):
    """What a pipeline runs: one kind's keys, or a sweep, a target or a propagation of uncertainty around another step.

    A step is frozen. Whatever chooses values for its keys does so in one way: `step.replace(values).job.run(work)`.
    """

    @property
    @abstractmethod
    def points(self) -> Sequence["PlainStep"]:
        """The plain steps inside this one: the points of a sweep, and otherwise just one."""

    @property
    def plain(self) -> "PlainStep":
        return self.points[0]

    @property
    @abstractmethod
    def job(self) -> Job:
        """The step, prepared to run. Preparing may refuse it."""

    @abstractmethod
    def settings(self, *, defaults: bool = True) -> Settings:
        """Return everything that the result depends on, with references by name. Ask before `resolve`."""

    @abstractmethod
    def extendable_keys(self) -> Mapping[str, Extends]:
        """Return the dotted keys of the settings that may grow without disturbing the stored work."""

    @abstractmethod
    def replace(self, values: Mapping[KeyPath, object]) -> Self:
        """Return the step with other values for some of its kind's keys."""

    @abstractmethod
    def resolve(self, sources: "Sources") -> Self:
        """Return the step with its sources' results in place of their stand-ins."""


class BoundRef(NamedTuple):
    """A reference, with what its source gave it: a stand-in, or the real thing."""

    ref: Ref[object]
    export: object


@dataclass(frozen=True)
class PlainStep(Step):
    """A step with no sweep, target or uncertainty. In `spec`, each of the `links` has been replaced by its value."""

    kind: Kind[Any]
    spec: StepSpec
    links: Mapping[KeyPath, BoundRef] = field(default_factory=dict)
    paired_length: int | None = None  # set in a sweep, whose points are paired; see `Replicated`

    @classmethod
    def read(cls, kind: Kind[Any], spec: StepSpec, find_export: FindExport, paired_length: int | None = None) -> Self:
        """Give every reference in a spec its value, which also checks the spec."""
        links, values = {}, {}
        for path, ref in find_references(spec):
            with locate_errors(*path):
                export = find_export(ref)
                links[path] = BoundRef(ref.checked(export, spec), export)
                values[path] = links[path].ref.take(export, spec)
        return cls(kind, spec.replace(values) if values else spec, links, paired_length)

    def replace(self, values: Mapping[KeyPath, object]) -> Self:
        return self._read_again(self.spec.set_keys(self.as_table(), values), self._own_export)

    def resolve(self, sources: "Sources") -> Self:
        return self._read_again(self.as_table(), sources.export) if self.links else self

    def _read_again(self, table: Keys, find_export: FindExport) -> Self:
        return self.read(self.kind, self.kind.spec.read_again(table), find_export, self.paired_length)

    def _own_export(self, ref: Ref[object]) -> object:
        for known, export in self.links.values():
            if (known.step, known.wants) == (ref.step, ref.wants):
                return export
        raise InputError(f'cannot start to take from "{ref.step}" during a run.', "from")

    def as_table(self) -> Keys:
        """Return the keys, with the references in their places again."""
        return self.spec.set_keys(self.spec.as_table(), {path: link.ref for path, link in self.links.items()})

    @property
    def points(self) -> Sequence["PlainStep"]:
        return [self]

    @cached_property
    def job(self) -> Job:
        if self.kind.replicated and self.paired_length is not None:
            job = self.kind.replicated.prepare_paired(self.spec, self.paired_length)
        else:
            job = self.kind.prepare(self.spec)
        remarks = [remark for link in self.links.values() if (remark := link.ref.remark())]
        return dataclasses.replace(job, remarks=remarks or job.remarks)

    def settings(self, *, defaults: bool = True) -> Settings:
        settings = {"kind": self.kind.name, **self.spec.settings(defaults=defaults)}
        for path, link in self.links.items():
            settings = set_key(settings, path, link.ref.settings())
        return settings

    def extendable_keys(self) -> Mapping[str, Extends]:
        return self.spec.extendable_keys


@dataclass(frozen=True)
class Sources:
    """The steps that others may refer to. They give stand-ins, or with `open_result` what they really found."""

    find_step: Callable[[str], Step]
    open_result: Callable[[str], xr.Dataset] | None = None
    _exports: dict[tuple[str, type], object] = field(default_factory=dict)

    def export(self, ref: Ref[object]) -> object:
        """Return what a reference asks of its source. It is made once, however many references ask."""
        source, key = self.find_step(ref.step).plain, (ref.step, ref.wants)
        if (export := source.kind.exports.get(ref.wants)) is None:
            able = join_words((name for name in KINDS if ref.wants in load_kind(name).exports), "or")
            problem = f'"{ref.step}" is a {source.kind.name} step, which {ref.refusal}. Name a {able} step.'
            raise InputError(problem, "from")
        if key not in self._exports:
            if self.open_result:
                self._exports[key] = export.from_result(source.resolve(self).spec, self.open_result(ref.step))
            else:
                try:
                    self._exports[key] = export.stand_in(source.spec)
                except InputError as error:
                    raise InputError(f'"{ref.step}" cannot be taken: {error}', "from") from None
        return self._exports[key]


def compute_in_memory(step: Step) -> xr.Dataset:
    """Run a step on this thread, with no cluster and no store. The bits are the same as in a pipeline."""
    work = WorkInMemory()
    result = step.job.run(work).to_dataset(step.plain.kind.name)
    return result.assign(work.variables) if work.variables else result


def call_step(kind: Kind[Any], keys: Keys) -> xr.Dataset:
    """Do what a kind's plain function does. An argument that is None counts as left out."""

    def no_steps(_ref: Ref[object]) -> object:
        raise InputError("only a pipeline has other steps to refer to. Pass the values themselves.", "from")

    spec = kind.spec.read({key: value for key, value in keys.items() if value is not None})
    result = compute_in_memory(PlainStep.read(kind, spec, no_steps))
    for warning in result.attrs["warnings"].splitlines():
        warnings.warn(warning, DstochWarning, stacklevel=3)
    return result
