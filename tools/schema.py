"""The JSON Schema of a pipeline, from the specs that read one.

It finds unknown keys and wrong values. Beyond a table's tag it requires no key, since a sweep or `like` can supply any.
"""

import ast
import inspect
import itertools
import math
import textwrap
from functools import cache, partial
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

from annotated_types import Ge, Gt, Le, Lt
from pydantic import BeforeValidator, PlainValidator, WrapValidator
from pydantic_core import to_jsonable_python

from dstoch.core.distributions import FAMILIES, Distribution
from dstoch.inputs import values
from dstoch.inputs.distributions import INVERSE_OF_RATE, parameters_of
from dstoch.inputs.spec import Spec
from dstoch.steps.availability.components import Component
from dstoch.steps.common.data import DataSpec
from dstoch.steps.common.fits import DistributionRef, ParametersRef
from dstoch.steps.common.model_spec import MODELS
from dstoch.steps.contract import SharedSpec
from dstoch.steps.meta.axes import Axis
from dstoch.steps.meta.read import AnyStepSpec
from dstoch.steps.meta.target import TargetSpec
from dstoch.steps.meta.uncertainty import UncertaintySpec
from dstoch.steps.models.model import Model
from dstoch.steps.registry import KINDS, load_kind

_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string", Path: "string"}
_CONSTRAINTS = {Ge: "minimum", Gt: "exclusiveMinimum", Le: "maximum", Lt: "exclusiveMaximum"}
_TEXT, _NUMBER = {"type": "string"}, {"type": "number"}


def pipeline_schema():
    # A step that is like another holds only parts of tables, and false for what it removes.
    step = {
        "if": {"required": ["like"]},
        "then": {"type": "object", "properties": {"like": _TEXT}},
        "else": _tagged("kind", KINDS),
    }
    steps = {"type": "object", "minProperties": 1, "additionalProperties": step}
    definitions = {kind: _of_step(load_kind(kind)) for kind in KINDS}
    definitions |= {name: of_spec(model) for name, model in MODELS.items()}
    definitions |= {"model": _tagged("type", MODELS), "distribution": _distribution(), "target": of_spec(TargetSpec)}
    definitions |= {"sweep": {"type": "object", "additionalProperties": of_spec(Axis)}}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "dstoch pipeline",
        **_table(of_spec(SharedSpec)["properties"] | {"steps": steps}),
        "required": ["steps"],
        "definitions": definitions,
    }


def keys_of(schema, prefix=""):
    """Yield the dotted keys of a table and of those in it, each with its rules."""
    inner = schema.get("additionalProperties")
    named = schema.get("then", {}).get("properties", {}) | schema.get("properties", {})
    if isinstance(inner, dict) and "properties" in inner:
        named |= {"*": inner}
    for name, rules in named.items():
        if name != "*":
            yield prefix + name, rules
        if "array" not in rules.get("type", ()) or "then" in rules:
            yield from keys_of(rules, f"{prefix}{name}.")


@cache
def meanings(spec):
    """Return the docstring under each field of a spec and of its parents, on one line."""
    found = {}
    for parent in reversed([each for each in spec.__mro__ if issubclass(each, Spec) and "[" not in each.__name__]):
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(parent))).body
        for field, text in itertools.pairwise(definition.body):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                found[field.target.id] = " ".join(text.value.value.split())
    return found


def of_spec(spec):
    fields = spec.model_fields.items()
    return _table({field.alias or name: _of_field(field, meanings(spec).get(name)) for name, field in fields})


def _ref(name):
    return {"$ref": f"#/definitions/{name}"}


def _table(properties):
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _when(tag, rule, then):
    return {"if": {"type": "object", "properties": {tag: rule}, "required": [tag]}, "then": then}


def _tagged(tag, choices):
    cases = [_when(tag, {"const": name}, _ref(name)) for name in choices]
    return {"type": "object", "required": [tag], "properties": {tag: {"enum": list(choices)}}, "allOf": cases}


def _of_step(kind):
    forms = {"kind": {"enum": [kind.name]}, "like": _TEXT, "sweep": _ref("sweep")}
    if kind.replicated:
        forms["target"] = _ref("target")
    if kind.propagation:
        forms["uncertainty"] = of_spec(UncertaintySpec) | {"type": ["boolean", "object"]}
    any_step = {key: form | {"description": meanings(AnyStepSpec)[key]} for key, form in forms.items()}
    return _table(of_spec(kind.spec)["properties"] | any_step)


def family_keys(family):
    keys = {
        key: _limits(**about["domain"]) | {"description": about["meaning"]}
        for key, about in parameters_of(family).items()
    }
    if inverse := INVERSE_OF_RATE.get(family):
        keys["rate"] = _limits(low=0, exclusive=True) | {"description": f"In place of `{inverse}`: its reciprocal."}
    return keys


def _distribution():
    """Beside a table of components, a distribution may list only what changes. So `dist` is not required."""
    cases = [_when("dist", {"const": name}, _table({"dist": {}} | family_keys(name))) for name in FAMILIES]
    family = {"enum": list(FAMILIES), "description": "The family, which says what other keys there are."}
    properties = {"dist": family} | of_spec(DistributionRef)["properties"]
    return {"type": "object", "properties": properties, "additionalProperties": _NUMBER, "allOf": cases}


def _of_field(field, meaning):
    schema = _of_type(field.annotation, field.metadata) | ({"description": meaning} if meaning else {})
    if field.is_required() or field.default_factory or field.default is None or "$ref" in schema:
        return schema
    return schema | {"default": to_jsonable_python(field.default)}


def _of_type(annotation, metadata=()):
    if annotation is Distribution:
        return _ref("distribution")
    if annotation is Model:
        return _ref("model")
    readers = [each.func for each in metadata if isinstance(each, BeforeValidator | PlainValidator)]
    schema = _read_by(readers[0], annotation) if readers else _of_plain_type(annotation)
    for each in metadata:
        if isinstance(each, values.WrittenAs) and "date" in each.types:  # TOML has dates, and JSON has no such type
            schema |= {"anyOf": [{"format": "date"} if name == "date" else {"type": name} for name in each.types]}
        elif isinstance(each, values.WrittenAs):
            schema |= {"type": list(each.types)}
        elif type(each) in _CONSTRAINTS:
            schema |= {_CONSTRAINTS[type(each)]: getattr(each, type(each).__name__.lower())}
        elif isinstance(each, WrapValidator) and isinstance(each.func, partial):
            schema |= _reference(each.func.args[0])
    return schema


def _reference(ref):
    if ref is ParametersRef:
        return {"properties": of_spec(ref)["properties"]}
    return {} if ref is DistributionRef else _when("from", _TEXT, of_spec(ref))


def _of_plain_type(annotation):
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
    if isinstance(annotation, type) and issubclass(annotation, Spec):
        return of_spec(annotation)
    return {"type": _TYPES[annotation]} if annotation in _TYPES else {}


def _read_by(reader, annotation):
    function, limits = (reader.func, reader.keywords) if isinstance(reader, partial) else (reader, {})
    if function is values.check_number:
        return _limits(**limits)
    if function is values.check_integer:
        return _limits(**limits) | {"type": "integer"}
    if function is values.check_ascending:
        return of_spec(values.EvenSteps) | {"type": ["array", "object"], "items": _limits(**limits)}
    if function is values.check_list:
        return _of_type(annotation)
    # Any other reader takes more forms than its result has. The rules for a list or a table still hold for those.
    schema = {rule: value for rule, value in _of_type(annotation).items() if rule in ("items", "additionalProperties")}
    if get_origin(annotation) is dict:  # unless `written_as` says more
        schema["type"] = "object"
    if get_args(annotation)[1:] == (Component,):  # beside the keys that read a table, whose names a component may have
        keys = of_spec(DataSpec)["properties"]
        schema["properties"] = {
            key: {
                "anyOf": [rules, {"title": "a component of that name", "type": "object"}],
                "description": rules["description"],
            }
            for key, rules in keys.items()
        }
    return schema


def _limits(low=-math.inf, high=math.inf, exclusive=False):
    names = ("exclusiveMinimum", "exclusiveMaximum") if exclusive else ("minimum", "maximum")
    return _NUMBER | {name: end for name, end in zip(names, (low, high), strict=True) if abs(end) < 2**53}
