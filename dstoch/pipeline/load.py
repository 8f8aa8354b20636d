"""Read a pipeline from a TOML file or a dict, and validate every step and its data."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import Field

from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.inputs.toml_file import read_toml
from dstoch.steps.keys import Seed, Spec, key_path, replaced, require_table
from dstoch.steps.step import NO_UNIT, Step, TimeUnit
from dstoch.steps.study.axes import read_axes, with_own_law
from dstoch.steps.study.read import read_step

MAX_STEPS = 1000
LONGEST_CHAIN = 30

Source = str | os.PathLike[str] | Mapping[str, Any]

_STEP_NAME = re.compile(r"[^\W_](?:[\w -]{0,58}[\w-])?")
_SHARED = ("seed", "time_unit")


@dataclass(frozen=True)
class Pipeline:
    """`steps` are in the file's order, except that each comes after its `sources`, whose results it takes."""

    steps: Mapping[str, Step]
    sources: Mapping[str, Sequence[str]]
    path: Path | None

    def holds_the_gil(self) -> bool:
        return any(step.holds_the_gil() for step in self.steps.values())


class _Document(Spec):
    seed: Seed = 0
    time_unit: TimeUnit = NO_UNIT
    steps: dict[str, Any] = Field(default_factory=dict)


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> Pipeline:
    """`overrides` maps dotted keys, such as "gates.parameters.q" or "seed", to the values that replace the source's."""
    if not isinstance(source, str | os.PathLike | Mapping):
        raise InputError(f"A pipeline is the path of a TOML file or a dict, not a {type(source).__name__}.")
    path = None if isinstance(source, Mapping) else Path(source).expanduser()
    table = source if isinstance(source, Mapping) else read_toml(Path(source).expanduser())
    with locate_errors(file=path.name if path else None):
        for key, value in (overrides or {}).items():
            table = _overridden(table, key, value)
        document = _Document.read(table)
        if not 1 <= len(document.steps) <= MAX_STEPS:
            raise InputError(f"A pipeline needs between 1 and {MAX_STEPS:,} steps, each a table such as [steps.gates].")
        reader = _StepReader(document, path.parent if path else Path())
        for name in document.steps:
            reader.read(name)
        for key in overrides or {}:
            _refuse_if_swept(table, key)
    return Pipeline(reader.steps, reader.sources, path.resolve() if path else None)


class _StepReader:
    """Validates each step once, and a step that another refers to first."""

    def __init__(self, document: _Document, folder: Path) -> None:
        self._document, self._folder = document, folder
        self._chain: list[str] = []
        self.steps: dict[str, Step] = {}
        self.sources: dict[str, list[str]] = {}

    def read(self, name: str) -> Step:
        if name not in self.steps:
            keys, shared = self._document.steps[name], {key: getattr(self._document, key) for key in _SHARED}
            with locate_errors(step=name):
                _check_name(name, self.sources)
                require_table(keys)
                self._chain.append(name)
                self.sources[name] = []
                context = {"folder": self._folder, "step": self._source}
                self.steps[name] = read_step(shared | dict(keys), context)
                self._chain.pop()
        return self.steps[name]

    def _source(self, name: str) -> Step:
        if name not in self._document.steps:
            raise InputError(f'there is no step "{name}". {suggest(name, self._document.steps)}', "from")
        if name in self._chain:
            circle = " takes from ".join([*self._chain[self._chain.index(name) :], name])
            raise InputError(f"the steps refer to each other in a circle: {circle}.", "from")
        if len(self._chain) > LONGEST_CHAIN:
            raise InputError(f"more than {LONGEST_CHAIN} steps wait for each other. List sources first.", "from")
        if name not in (sources := self.sources[self._chain[-1]]):
            sources.append(name)
        step = self.read(name)
        if "sweep" in self._document.steps[name]:
            raise InputError(f'"{name}" has a sweep, and so many results. Refer to a step without one.', "from")
        return step


def _check_name(name: str, earlier: Collection[str]) -> None:
    """A step's name becomes a folder, and some file systems ignore case."""
    if not _STEP_NAME.fullmatch(name):
        raise InputError("a name has at most 60 letters, digits, spaces, - and _, and starts with a letter or digit.")
    if name.casefold() in {other.casefold() for other in earlier}:
        raise InputError("another step's name differs from this one only in letter case. Rename one of them.")


def _overridden(table: Mapping[str, Any], dotted: str, value: Any) -> Any:
    name, path = _place_of(table, dotted)
    if name is None:
        return replaced(table, path, value)
    with locate_errors(step=name):
        return replaced(table, ["steps", name], replaced(with_own_law(table["steps"][name], path), path, value))


def _refuse_if_swept(table: Mapping[str, Any], dotted: str) -> None:
    name, path = _place_of(table, dotted)
    if name is not None and "sweep" in table["steps"][name]:
        for dim, axis in read_axes(table["steps"][name]["sweep"]).items():
            if path[: len(axis.path)] == axis.path:
                raise InputError(f'Cannot set "{dotted}", which a sweep replaces. Set {name}.sweep.{dim}.values.')


def _place_of(table: Mapping[str, Any], dotted: str) -> tuple[str | None, list[str]]:
    """Return the step that a dotted key belongs to, if any, and the key's path within it."""
    path = key_path(dotted)
    if len(path) == 1 and path[0] in _SHARED:
        return None, path
    steps = table.get("steps")
    known = [str(name) for name in steps] if isinstance(steps, Mapping) else []
    if path[0] == "steps" and "steps" not in known:
        path = path[1:]
    if len(path) < 2:
        raise InputError(f'Cannot set "{dotted}". Write STEP.KEY, such as {next(iter(known), "gates")}.{dotted}.')
    if path[0] not in known:
        raise InputError(f'Cannot set "{dotted}": there is no step "{path[0]}". {suggest(path[0], known)}')
    return path[0], path[1:]
