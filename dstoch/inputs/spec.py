"""A table of keys that a user writes, validated by pydantic. Any fault becomes one InputError that names the key."""

import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import singledispatch
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

from pydantic import BaseModel, ConfigDict, ModelWrapValidatorHandler, ValidationError, model_validator
from pydantic.fields import FieldInfo

from dstoch.core.errors import InputError, closest_name, suggest
from dstoch.inputs.redaction import redact_passwords

KeyPath = tuple[str, ...]  # the place of a key in nested tables, such as ("components", "pump", "life")
Keys = Mapping[str, object]

S = TypeVar("S", bound="Spec")

_folder = ContextVar[Path | None]("folder", default=Path())

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _SpecType(ModelMetaclass):
    def __call__(cls, **keys: Any) -> Any:
        """Give a call such as `Corrosion(lattice=...)` the same messages as a pipeline file."""
        return cast("type[Spec]", cls).read(keys)


class Spec(BaseModel, metaclass=_SpecType):
    """A validated table of keys. It is frozen, and any file that a key names has been read.

    A key is declared once, as a field: its annotation gives the type and the limits, and the docstring under it the
    meaning. The schema and the reference are generated from those. The first of a field's `examples` is shown to a user
    who leaves the key out.

    `replace` validates a spec's own values again, so each field's validator must accept what it returns. What is
    derived from the keys is a `cached_property`.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def read(cls, table: object) -> Self:
        """Validate a table of keys."""
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            raise _first_error(error) from None

    def check(self) -> None:
        """Refuse keys that are valid one by one but not together. An override also calls its parent's."""

    def replace(self, values: Mapping[KeyPath, object]) -> Self:
        """Return a validated copy with other values for some keys, at any depth. This reads no file."""
        return self.read_again(self.set_keys(self.as_table(), values))

    @classmethod
    def read_again(cls, table: Keys) -> Self:
        """Validate keys that come from another spec's `as_table`, whose files have been read."""
        with relative_to(None):
            return cls.read(table)

    @classmethod
    def set_keys(cls, table: Keys, values: Mapping[KeyPath, object]) -> Keys:
        """Return a copy of this spec's table with some keys set, not yet validated.

        `replace`, sweeps, `like` and `--set` all change a step through this. Override it where setting one key must
        bring along another, or drop another.
        """
        for path, value in values.items():
            table = set_key(table, path, value)
        return table

    def as_table(self) -> dict[str, object]:
        """Return the keys that were given, with their validated values. Reading them gives this spec again."""
        given = (item for item in type(self).model_fields.items() if item[0] in self.model_fields_set)
        return {field.alias or name: getattr(self, name) for name, field in given} | (self.model_extra or {})

    @classmethod
    def fields_by_key(cls) -> dict[str, FieldInfo]:
        """Return the fields under the names that users write. A key such as `from` cannot be a field's name."""
        return {field.alias or name: field for name, field in cls.model_fields.items()}

    def _is_complete(self) -> bool:
        """Say whether every key has its value, so that `check` can run."""
        return True

    @model_validator(mode="wrap")
    @classmethod
    def _validate(cls, table: object, validate_fields: ModelWrapValidatorHandler[Self]) -> Self:
        if isinstance(table, cls):
            return table
        table, fields = require_table(table), cls.fields_by_key()
        if cls.model_config["extra"] == "forbid":
            refuse_unknown_keys(table, fields)
        for key, field in fields.items():
            if field.is_required() and key not in table:
                example = f", such as {key} = {field.examples[0]}" if field.examples else ""
                raise InputError(f"is missing. Add it{example}.", key)
        spec = validate_fields(dict(table))
        if spec._is_complete():
            spec.check()
        return spec


@contextmanager
def relative_to(folder: Path | None) -> Iterator[None]:
    """Look for the files that keys name in a folder, that of the pipeline file. With None, allow no file to be read."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def is_replacing() -> bool:
    """Say whether the keys being validated come from `Spec.replace`, and not from a user."""
    return _folder.get() is None


def base_folder() -> Path:
    """Return the folder that a key's relative path starts from. Every validator that reads a file asks for it."""
    if (folder := _folder.get()) is None:
        raise InputError("cannot be changed during a run, because a file would have to be read again.")
    return folder


def _first_error(error: ValidationError) -> InputError:
    """Translate pydantic's first complaint into the words of a pipeline file."""
    first = error.errors()[0]
    place = [part for part in first["loc"] if part != "[key]"]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause if cause.step else InputError(cause.problem, *place, *cause.key)
    wanted = first["msg"].replace("Input should", "must").replace("'", '"').replace("a valid ", "a ")
    for pythons, ours in (("a dictionary", "a table"), ("a tuple", "a list"), ("a boolean", "true or false")):
        wanted = wanted.replace(pythons, ours)
    return InputError(f"{wanted}, not {format_value(first['input'])}.", *place)


def format_value(value: object) -> str:
    """Write a value for a message, briefly and much as a pipeline file would."""
    try:
        text = repr(value) if type(value) is float else json.dumps(value, default=str, ensure_ascii=False)
    except (TypeError, ValueError):
        text = f"this {type(value).__name__}"
    text = redact_passwords(text)
    return text if len(text) <= 60 else f"{text[:57]}..."


def require_table(value: object) -> Keys:
    """Return a value that is a table of keys, and refuse any other."""
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table of keys, such as {{ key = value }}, not {format_value(value)}.")
    return value


def refuse_unknown_keys(table: Keys, known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"unknown key. {suggest(key, known)}", str(key))


def without(table: Keys, *keys: str) -> dict[str, object]:
    return {key: value for key, value in table.items() if key not in keys}


def key_path(dotted: str) -> KeyPath:
    """Split a dotted key. As in TOML, a part in quotes may itself have dots."""
    parts = re.findall(r"""(?:^|\.)\s*("[^"]*"(?=\s*(?:\.|$))|'[^']*'(?=\s*(?:\.|$))|[^.]*)""", dotted)
    return tuple(part.strip().strip("\"'") for part in parts)


@singledispatch
def keys_beside(value: object, key: str) -> Keys:
    """Return the table in which `key` is to be set, for a value that is a table or was read from one."""
    if isinstance(value, Spec):
        return value.as_table()
    if not isinstance(value, Mapping):
        raise InputError(f'cannot set "{key}" inside a value that is not a table. Set the whole value.')
    return value


def set_key(table: object, path: KeyPath, value: object) -> dict[str, object]:
    """Return a copy of a table with one key set, at any depth. Tables on the way are added where they are missing."""
    key, keys = path[0], keys_beside(table, path[0])
    if len(path) > 1:
        inner = keys.get(key)
        value = set_key({} if inner is None else inner, path[1:], value)
    return {**keys, key: value}


def find_key(table: object, path: KeyPath) -> object:
    """Return the value at a path, or None. A spec on the way, or at the end, counts as its table."""
    table = table.as_table() if isinstance(table, Spec) else table
    if not path:
        return table
    return find_key(table.get(path[0]), path[1:]) if isinstance(table, Mapping) else None


def leaves(value: object, path: KeyPath = ()) -> Iterator[KeyPath]:
    """Yield the path of every value in nested tables. None and false set nothing, and are passed over."""
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from leaves(inner, (*path, key))
    elif value is not None and value is not False:
        yield path


def require_set(table: Keys, paths: Iterable[KeyPath]) -> None:
    """Refuse a key that was set and has then been dropped, because an alternative to it was set as well."""
    for path in paths:
        if find_key(table, path) is None:
            raise InputError("is given together with a key that takes its place. Keep one of the two.", *path)


def read_tagged(table: object, tag: str, choices: Mapping[str, type[S]]) -> S:
    """Read a table as the spec that its key `tag` names."""
    if isinstance(table, tuple(choices.values())):
        return cast(S, table)
    return choices[read_tag(table, tag, choices)].read(table)


def read_tag(table: object, tag: str, choices: Collection[str]) -> str:
    """Return the choice that a table's key `tag` makes, such as its `kind`."""
    table = require_table(table)
    if tag not in table:
        for key in table:
            if closest_name(key, [tag]):
                raise InputError(f"unknown key. {suggest(key, [tag])}", str(key))
        raise InputError(f"is missing. Add it, with one of: {', '.join(choices)}.", tag)
    if not isinstance(choice := table[tag], str) or choice not in choices:
        raise InputError(f"{format_value(choice)} is unknown. {suggest(choice, choices)}", tag)
    return choice
