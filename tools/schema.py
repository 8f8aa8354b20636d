"""The JSON Schema of a pipeline, from the classes that read one.

It finds unknown keys and wrong values. Beyond a table's tag it requires no key, since a sweep can supply any.
"""

import dataclasses
import math
from functools import partial
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

from dstoch.steps.kinds import KINDS
from dstoch.steps.parameters import ParameterStep
from dstoch.steps.study.axes import Axis
from dstoch.steps.study.target import Target
from dstoch.steps.study.uncertainty import Uncertainty
from pydantic import BeforeValidator, PlainValidator
from pydantic_core import to_jsonable_python

from dstoch.core.distributions import FAMILIES
from dstoch.inputs.distributions import INVERSE_OF_RATE, read_distribution, read_duration
from dstoch.steps import keys
from dstoch.steps.availability.components import Component, read_components
from dstoch.steps.availability.structure import StructureKeys
from dstoch.steps.common.data import DataSpec
from dstoch.steps.common.model_spec import MODELS
from dstoch.steps.models.model import Model
from dstoch.steps.step import Step

_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string", Path: "string"}
_TEXT, _NUMBER = {"type": "string"}, {"type": "number"}


def pipeline_schema():
    shared = {key: _of_field(Step.model_fields[key]) for key in ("seed", "time_unit")}
    steps = {"type": "object", "minProperties": 1, "additionalProperties": _tagged("kind", KINDS)}
    definitions = {kind: _of_step(kind) for kind in KINDS} | {name: _of_keys(model) for name, model in MODELS.items()}
    definitions |= {"model": _tagged("type", MODELS), "distribution": _distribution()}
    definitions |= {"sweep": {"type": "object", "additionalProperties": _of_keys(Axis)}, "target": _of_keys(Target)}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "dstoch pipeline",
        **_table(shared | {"steps": steps}),
        "required": ["steps"],
        "definitions": definitions,
    }


def keys_of(schema, prefix=""):
    """Yield the dotted keys of a table and of those in it, each with its rules."""
    inner = schema.get("additionalProperties")
    named = schema.get("properties", {}) | ({"*": inner} if isinstance(inner, dict) and "properties" in inner else {})
    for name, rules in named.items():
        if name != "*":
            yield prefix + name, rules
        if "array" not in rules.get("type", ()):
            yield from keys_of(rules, f"{prefix}{name}.")


def _ref(name):
    return {"$ref": f"#/definitions/{name}"}


def _table(properties):
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _when(tag, name, then):
    return {"if": {"properties": {tag: {"const": name}}, "required": [tag]}, "then": then}


def _tagged(tag, choices):
    cases = [_when(tag, name, _ref(name)) for name in choices]
    return {"type": "object", "required": [tag], "properties": {tag: {"enum": list(choices)}}, "allOf": cases}


def _of_step(kind):
    properties = _of_keys(KINDS[kind])["properties"] | {"sweep": _ref("sweep")}
    if issubclass(KINDS[kind], ParameterStep):
        properties["parameters"] |= {"properties": {"from": _TEXT}}
    if KINDS[kind].takes_a_target:
        properties["target"] = _ref("target")
    if kind == "availability":
        properties["uncertainty"] = _of_keys(Uncertainty) | {"type": ["boolean", "object"]}
    return _table(properties)


def _distribution():
    """Beside a table of components, a law may be only the parameters that change. So `dist` is not required."""
    cases = []
    for name, family in FAMILIES.items():
        own = {field.name: _limits(**field.metadata["domain"]) for field in dataclasses.fields(family)}
        own |= {"rate": _limits(low=0, exclusive=True)} if name in INVERSE_OF_RATE else {}
        cases.append(_when("dist", name, _table({"dist": {"enum": [name]}} | own)))
    properties = {"dist": {"enum": list(FAMILIES)}, "from": _TEXT, "stretch": _limits(low=0, exclusive=True)}
    return {"type": "object", "properties": properties, "additionalProperties": _NUMBER, "allOf": cases}


def _of_keys(table):
    properties = {name: _of_field(field) for name, field in table.model_fields.items()}
    return _table(properties | ({"edges": {"type": ["object", "string"]}} if table is StructureKeys else {}))


def _of_field(field):
    schema = _of_type(field.annotation, field.metadata)
    if field.is_required() or field.default_factory or field.default is None or "$ref" in schema:
        return schema
    return schema | {"default": to_jsonable_python(field.default)}


def _of_type(annotation, metadata=()):
    for reader in metadata:
        if isinstance(reader, BeforeValidator | PlainValidator):
            return _read_by(reader.func, annotation)
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _of_type(arguments[0], arguments[1:])
    if origin in (Union, UnionType):
        options = [_of_type(option) for option in arguments if option is not NoneType]
        return options[0] if len(options) == 1 else {"anyOf": options}
    if origin is Literal:
        return {"enum": list(arguments)}
    if origin is dict:
        return {"type": "object", "additionalProperties": _of_type(arguments[1])}
    if origin in (list, tuple):
        return {"type": "array", "items": _of_type(arguments[0])}
    if isinstance(annotation, type) and issubclass(annotation, keys.Spec):
        return _of_keys(annotation)
    return {"type": _TYPES[annotation]} if annotation in _TYPES else {}


def _read_by(reader, annotation):
    function, limits = (reader.func, reader.keywords) if isinstance(reader, partial) else (reader, {})
    if function is keys.check_number:
        return _limits(**limits)
    if function is keys.check_integer:
        return _limits(**limits) | {"type": "integer"}
    if function is keys.check_ascending:
        steps = _table(dict.fromkeys(("start", "stop", "step"), _NUMBER))
        return steps | {"type": ["array", "object"], "items": _limits(**limits)}
    if function is keys.check_formula:
        return {"type": ["string", "number"]}
    if function in (read_distribution, read_duration):
        return _ref("distribution")
    if annotation is Model:
        return _ref("model")
    if function is read_components:
        of_a_table = {name: {} for name in DataSpec.model_fields}
        return {"type": ["object", "string"], "properties": of_a_table, "additionalProperties": _of_keys(Component)}
    # Any other reader takes more forms than its result has. The rules for a list or a table still hold for those.
    schema = _of_type(annotation)
    return {rule: value for rule, value in schema.items() if rule in ("items", "additionalProperties")}


def _limits(low=-math.inf, high=math.inf, exclusive=False):
    names = ("exclusiveMinimum", "exclusiveMaximum") if exclusive else ("minimum", "maximum")
    return _NUMBER | {name: end for name, end in zip(names, (low, high), strict=True) if abs(end) < 2**53}
