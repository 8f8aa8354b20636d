"""Pickle validated steps, or work made of them, for another process."""

import io
import pickle
from contextlib import suppress
from typing import Any

import cloudpickle
from pydantic import BaseModel

from dstoch.engine.redaction import MASK, is_secret_name, redact_addresses


def pickle_without_secrets(thing: object) -> bytes:
    """A step has read its data, so the keys that say where from travel without their addresses and passwords.

    They are the keys that its settings leave out.
    """
    with suppress(pickle.PicklingError, AttributeError, TypeError):  # like Dask, by name if that will do
        _ByName(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(thing)
        if b"__main__" not in file.getvalue():
            return file.getvalue()
    _ByValue(file := io.BytesIO()).dump(thing)
    return file.getvalue()


class _ByName(pickle.Pickler):
    def reducer_override(self, part: Any) -> Any:
        return _reduced(part) if BaseModel in type(part).__mro__ else NotImplemented


class _ByValue(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, part: Any) -> object:
        return _reduced(part) if BaseModel in type(part).__mro__ else super().reducer_override(part)


def _reduced(keys: BaseModel) -> tuple[object, ...]:
    fields, state = type(keys).model_fields, keys.__getstate__()
    state["__dict__"] = {
        key: _scrubbed(key, value) if key in fields and fields[key].exclude else value
        for key, value in state["__dict__"].items()
    }
    return object.__new__, (type(keys),), state


def _scrubbed(key: object, value: object) -> object:
    if isinstance(value, str):
        return MASK if is_secret_name(key) or "://" in value else redact_addresses(value)
    return {name: _scrubbed(name, part) for name, part in value.items()} if type(value) is dict else value
