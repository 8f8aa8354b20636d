"""The manual's reference page, from the specs and from each kind's table of variables."""

import inspect
import json
import re

from dstoch.clusters.kinds import CLUSTER_KINDS
from dstoch.core.distributions import FAMILIES
from dstoch.steps.common.model_spec import MODELS
from dstoch.steps.contract import SharedSpec
from dstoch.steps.meta.read import AnyStepSpec
from dstoch.steps.meta.uncertainty import band_variables
from dstoch.steps.registry import KINDS, load_kind
from tools.schema import family_keys, keys_of, of_spec, pipeline_schema

_WORDS = {"integer": "whole number", "string": "text", "array": "list", "object": "table", "boolean": "true or false"}
_LIMITS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_FIELDS = {
    "{output}": "OUTPUT",
    "{description}": "an output in one run",
    "{time_unit}": "time",
    "{units}": "the output's",
    "{per_units}": "per unit of each reading",
    "{parameter_units}": "each parameter's",
    "{rate_unit}": "1/time",
    "{estimator}": "Kaplan-Meier or Turnbull",
    "{unknown}": "the unknown",
}
_INTRODUCTION = """# Reference

`make generated` writes this page from the code. `*` is a name of your choice, and `OUTPUT` the name of any of a model's
outputs. A list of ascending numbers may also be written as `{ start, stop, step }`.

Each kind's table lists every variable that its result can have, and `dstoch show STORE STEP` lists those of your own
step. A variable `X` marked ± comes with `X_se`, its standard error, or from an exact method with `X_error`, its
numerical error.
"""


def reference():
    definitions = pipeline_schema()["definitions"]
    shared = {*SharedSpec.model_fields, *AnyStepSpec.model_fields} - {"uncertainty"}
    parts = [_INTRODUCTION, "## Any step\n", _keys([*keys_of(of_spec(SharedSpec)), *keys_of(of_spec(AnyStepSpec))])]
    for name in ("sweep", "target"):
        parts += [f"### `{name}`\n", _keys(keys_of(definitions[name]))]
    for name in sorted(KINDS):
        kind = load_kind(name)
        parts += [f"## `{name}`\n", _about(kind.spec), _keys(keys_of(definitions[name]), leaving_out=shared)]
        parts.append(_variables(kind.variables | band_variables(kind)))
    for name, model in MODELS.items():
        parts += [f"## Model `{name}`\n", _about(model), _keys(keys_of(definitions[name]), leaving_out={"type"})]
        parts += [_variables(model.variables)] if model.variables else []
    parts += ["## Distributions\n", _keys(keys_of(definitions["distribution"]))]
    rows = [
        [f"`{name}`", f"`{key}`", value_of(rules), rules["description"]]
        for name in FAMILIES
        for key, rules in family_keys(name).items()
    ]
    parts.append(_table(["`dist`", "Key", "Value", "Meaning"], rows))
    for name, cluster in CLUSTER_KINDS.items():
        parts += [f"## Cluster `{name}`\n", _keys(keys_of(of_spec(cluster)), leaving_out={"kind"})]
    return "\n".join(parts)


def _about(spec):
    """Return the first paragraph of a spec's docstring."""
    return inspect.cleandoc(spec.__doc__).partition("\n\n")[0] + "\n"


def _keys(keys, leaving_out=()):
    rows = [
        [f"`{key}`", value_of(rules), _default(rules), rules.get("description", "")]
        for key, rules in keys
        if key not in leaving_out
    ]
    return _table(["Key", "Value", "Default", "Meaning"], rows)


def _variables(variables):
    def fill(text):
        return re.sub(r"\{\w+\}", lambda field: _FIELDS[field[0]], text)

    rows = []
    for name, variable in sorted(variables.items()):
        dims = f"({', '.join(variable.dims.split())})" if variable.dims.strip() else ""
        units = "" if variable.units in ("1", "arbitrary") else variable.units
        rows.append([fill(f"`{name}{dims}`{' ±' if variable.error else ''}"), fill(units), fill(variable.meaning)])
    return _table(["Variable", "Unit", "Meaning"], rows)


def value_of(rules):
    """Say in words what a key takes."""
    if "$ref" in rules:
        return rules["$ref"].rpartition("/")[2]
    if "anyOf" in rules:
        options = [each for each in rules["anyOf"] if "title" not in each]
        return " or ".join(dict.fromkeys(word for each in options for word in value_of(each).split(" or ")))
    if "format" in rules:
        return rules["format"]
    if "enum" in rules:
        return ", ".join(f"`{json.dumps(choice)}`" for choice in rules["enum"])
    types = [rules["type"]] if isinstance(rules.get("type"), str) else rules.get("type", [])
    if "array" in types and (items := value_of(rules.get("items", {}))) and "properties" in rules:
        return f"ascending list of {items.replace('number', 'numbers')}"
    limits = " and ".join(f"{sign} {rules[name]:,.13g}" for name, sign in _LIMITS.items() if name in rules)
    return f"{' or '.join(_WORDS.get(name, name) for name in types)} {limits}".strip()


def _default(rules):
    return f"`{json.dumps(rules['default'])}`" if "default" in rules else ""


def _table(header, rows):
    lines = [header, ["---"] * len(header), *([cell.replace("|", r"\|") for cell in row] for row in rows)]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
