"""This module pickles validated steps, and work made of them, for another process."""

import io
import pickle
from contextlib import suppress
from typing import Any

import cloudpickle
from pydantic import BaseModel

from dstoch.engine.redaction import MASK, is_secret_name, redact_addresses


def pickle_without_secrets(value: object) -> bytes:
    """Pickle a value, with addresses and passwords redacted from the data-source keys of every spec in it.

    A step has already read its data, so the receiver does not need them. They are the fields marked `exclude`, which
    the step's settings also leave out.
    """
    with suppress(pickle.PicklingError, AttributeError, TypeError):  # like Dask, try pickling by name first
        _ByNamePickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
        if b"__main__" not in file.getvalue():
            return file.getvalue()
    _ByValuePickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


class _ByNamePickler(pickle.Pickler):
    """This pickler refers to functions and classes by name, so the receiver must be able to import them."""

    def reducer_override(self, part: Any) -> Any:
        return _reduce_spec(part) if BaseModel in type(part).__mro__ else NotImplemented


class _ByValuePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """This pickler also sends the code of functions that the receiver cannot import, such as a script's."""

    def reducer_override(self, part: Any) -> object:
        return _reduce_spec(part) if BaseModel in type(part).__mro__ else super().reducer_override(part)


def _reduce_spec(spec: BaseModel) -> tuple[object, ...]:
    """Return pickle's recipe for a copy of a spec whose excluded fields are redacted."""
    fields, state = type(spec).model_fields, spec.__getstate__()
    state["__dict__"] = {
        key: _redact_value(key, value) if key in fields and fields[key].exclude else value
        for key, value in state["__dict__"].items()
    }
    return object.__new__, (type(spec),), state


def _redact_value(key: object, value: object) -> object:
    if isinstance(value, str):
        return MASK if is_secret_name(key) or "://" in value else redact_addresses(value)
    return {name: _redact_value(name, part) for name, part in value.items()} if type(value) is dict else value
