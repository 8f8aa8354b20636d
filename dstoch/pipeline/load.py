"""Read a pipeline from a TOML file or a dict, and validate every step and its data."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pydantic import Field

from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.inputs.spec import KeyPath, Keys, Spec, format_value, key_path, relative_to, require_table
from dstoch.inputs.text import read_toml
from dstoch.steps.contract import SharedSpec
from dstoch.steps.meta.axes import find_swept
from dstoch.steps.meta.like import inherit_keys
from dstoch.steps.meta.read import read_step
from dstoch.steps.registry import KINDS, load_kind
from dstoch.steps.step import Sources, Step

MAX_STEPS = 1000
MAX_CHAIN = 30  # of steps that refer to each other

PipelineSource = str | os.PathLike[str] | Keys

_STEP_NAME = re.compile(r"[^\W_](?:[\w -]{0,58}[\w-])?")


@dataclass(frozen=True)
class Pipeline:
    """Validated steps, in the file's order except that each comes after its `sources`, whose results it takes."""

    steps: Mapping[str, Step]
    sources: Mapping[str, Sequence[str]]
    path: Path | None

    def holds_the_gil(self) -> bool:
        return any(step.job.holds_the_gil for step in self.steps.values())


class PipelineSpec(SharedSpec):
    """The top level of a pipeline file."""

    steps: dict[str, object] = Field(default_factory=dict)
    """The steps, each a table under a name of your choice."""


def load(source: PipelineSource, overrides: Keys | None = None) -> Pipeline:
    """Read a pipeline. `overrides` gives other values to dotted keys, such as "gates.parameters.q" or "seed"."""
    if isinstance(source, Mapping):
        path, table = None, source
    elif isinstance(source, str | os.PathLike):
        path, table = (file := Path(source).expanduser()), read_toml(file)
    else:
        raise InputError(f"A pipeline is the path of a TOML file or a dict, not a {type(source).__name__}.")
    with locate_errors(file=path.name if path else None), relative_to(path.parent if path else Path()):
        shared = {key: value for key, value in (overrides or {}).items() if key in SharedSpec.model_fields}
        spec = PipelineSpec.read({**table, **shared})
        if not 1 <= len(spec.steps) <= MAX_STEPS:
            raise InputError(f"A pipeline needs between 1 and {MAX_STEPS:,} steps, each a table such as [steps.gates].")
        reader = _StepReader(spec)
        for dotted, value in (overrides or {}).items():
            if dotted not in shared:
                reader.override(dotted, value)
        for name in spec.steps:
            reader.read(name)
    return Pipeline(reader.steps, reader.sources, path.resolve() if path else None)


class _StepReader:
    """Validates each step once. A step that another refers to is validated first."""

    def __init__(self, pipeline: PipelineSpec) -> None:
        self._pipeline = pipeline
        self._overrides: dict[str, dict[KeyPath, object]] = {name: {} for name in pipeline.steps}
        self._stand_ins = Sources(self._find_source)
        self._chain: list[str] = []  # the steps being read; each refers to the next
        self._swept: set[str] = set()
        self.steps: dict[str, Step] = {}
        self.sources: dict[str, list[str]] = {}

    def override(self, dotted: str, value: object) -> None:
        path, known = key_path(dotted), list(self._pipeline.steps)
        if path[0] == "steps" and "steps" not in known:
            path = path[1:]
        if len(path) < 2:
            raise InputError(f'Cannot set "{dotted}". Write STEP.KEY, such as {known[0]}.{dotted}.')
        if path[0] not in known:
            raise InputError(f'Cannot set "{dotted}": there is no step "{path[0]}". {suggest(path[0], known)}')
        self._overrides[path[0]][path[1:]] = value

    def read(self, name: str) -> Step:
        if name not in self.steps:
            with locate_errors(step=name):
                _check_name(name, self.sources)
                self._chain.append(name)
                self.sources[name] = []
                shared = {key: getattr(self._pipeline, key) for key in SharedSpec.model_fields}
                if (keys := self._keys_of(name)).get("sweep"):
                    self._swept.add(name)
                try:
                    self.steps[name] = read_step(shared | dict(keys), self._stand_ins)
                except InputError as error:
                    own = require_table(self._pipeline.steps[name])
                    if "like" in own and not error.step and error.key and error.key[0] in keys.keys() - own.keys():
                        error.problem += f'\nThat key comes from "{own["like"]}", which this step is like.'
                    raise
                self._chain.pop()
        return self.steps[name]

    def _keys_of(self, name: str, heirs: Sequence[str] = ()) -> Keys:
        """Return a step's keys: those that it inherits, then its own, and then the overrides."""
        overrides = dict(self._overrides[name])
        with locate_errors(step=name):
            table = require_table(self._pipeline.steps[name])
            if (model := overrides.pop(("like",), table.get("like"))) is not None:
                if not isinstance(model, str):
                    raise InputError(f"must be the name of a step, in quotes, not {format_value(model)}.", "like")
                self._check_reference(model, [*heirs, name], "like", "is like")
                inherited = self._keys_of(model, [*heirs, name])
                table = inherit_keys(_spec_of({**inherited, **table}), inherited, table)
            table = _spec_of(table).set_keys(table, overrides)
            if swept := find_swept(_spec_of(table), table, overrides):
                dotted = ".".join((name, *swept[0]))
                raise InputError(f'Cannot set "{dotted}", which a sweep replaces. Set {name}.sweep.{swept[1]}.values.')
        return table

    def _check_reference(self, name: str, chain: Sequence[str], key: str, verb: str) -> None:
        if name not in self._pipeline.steps:
            raise InputError(f'there is no step "{name}". {suggest(name, self._pipeline.steps)}', key)
        if name in chain:
            circle = f" {verb} ".join([*chain[chain.index(name) :], name])
            raise InputError(f"the steps refer to each other in a circle: {circle}.", key)
        if len(chain) > MAX_CHAIN:
            advice = "List sources first." if key == "from" else "Make them all like one step."
            raise InputError(f"more than {MAX_CHAIN} steps wait for each other. {advice}", key)

    def _find_source(self, name: str) -> Step:
        self._check_reference(name, self._chain, "from", "takes from")
        if name not in (sources := self.sources[self._chain[-1]]):
            sources.append(name)
        step = self.read(name)
        if name in self._swept:
            raise InputError(f'"{name}" has a sweep, and so many results. Refer to a step without one.', "from")
        return step


def _spec_of(table: Keys) -> type[Spec]:
    """Return the spec of a step's kind. A wrong kind is refused later, with the rest of the step."""
    kind = table.get("kind")
    return load_kind(kind).spec if isinstance(kind, str) and kind in KINDS else Spec


def _check_name(name: str, earlier: Collection[str]) -> None:
    """Refuse a name that cannot be a folder of the store. Some file systems ignore letter case."""
    if not _STEP_NAME.fullmatch(name):
        raise InputError("a name has at most 60 letters, digits, spaces, - and _, and starts with a letter or digit.")
    if name.casefold() in {other.casefold() for other in earlier}:
        raise InputError("another step's name differs from this one only in letter case. Rename one of them.")
