"""The manual's reference page, from the schema and from a result of every kind of step."""

import json

from dstoch.steps.kinds import KINDS

from dstoch.steps.common.model_spec import MODELS
from tools.schema import keys_of, pipeline_schema

_PAGES = {
    "gamma-cdf": "gamma",
    "gamma-fit": "gamma",
    "hidden-trace": "hidden",
    "hidden-fit": "hidden",
    "life-fit": "life",
    "sweep": "studies",
    "target": "studies",
    **dict.fromkeys(MODELS, "models"),
    "gamma": "gamma",
}
_WORDS = {"integer": "whole number", "string": "text", "array": "list", "object": "table", "boolean": "true or false"}
_LIMITS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_SHARED = ("kind", "type", "seed", "time_unit", "sweep")
_ERRORS = ("_se", "_error")
_INTRODUCTION = """# Reference

`make generated` writes this page from the code. Each heading leads to the page that explains the keys, and the forms
that are left blank here. Every step also takes `kind`, `seed`, `time_unit` and `sweep`. `*` is a name of your choice.

The results are those of [one small pipeline](../tests/stores/every-kind.toml). Other keys and models add variables, and
`dstoch show STORE STEP` lists those of your own step. A variable `X` marked ± comes with `X_se`, its standard error,
or with `X_error`, its numerical error.
"""


def reference(tree):
    definitions, parts = pipeline_schema()["definitions"], [_INTRODUCTION]
    for name in (*KINDS, *MODELS, "sweep", "target"):
        keys = [(key, rules) for key, rules in keys_of(definitions[name]) if key not in _SHARED]
        parts.append(f"## {'Model ' * (name in MODELS)}[`{name}`]({_PAGES.get(name, name)}.md)\n")
        parts.append(_table(["Key", "Value", "Default"], [[f"`{k}`", _value(r), _default(r)] for k, r in keys]))
        if name in KINDS:
            steps = [name, "exact", "crews"] if name == "availability" else [name]
            parts.append(_table(["Result", "Meaning"], _variables([tree[step] for step in steps])))
    return "\n".join(parts)


def _variables(results):
    rows = {}
    for result in results:
        for name, array in result.data_vars.items():
            if not any(name.endswith(end) and name.removesuffix(end) in result for end in _ERRORS):
                dims = f"({', '.join(array.dims)})" if array.dims else ""
                mark = " ±" * any(name + end in result for end in _ERRORS)
                rows.setdefault(name, [f"`{name}{dims}`{mark}", array.attrs["long_name"]])
    return [rows[name] for name in sorted(rows)]


def _value(rules):
    if "$ref" in rules:
        return rules["$ref"].rpartition("/")[2]
    if "enum" in rules:
        return ", ".join(f"`{json.dumps(choice)}`" for choice in rules["enum"])
    types = [rules["type"]] if isinstance(rules.get("type"), str) else rules.get("type", [])
    limits = " and ".join(f"{sign} {rules[name]:,.13g}" for name, sign in _LIMITS.items() if name in rules)
    return f"{' or '.join(_WORDS.get(name, name) for name in types)} {limits}".strip()


def _default(rules):
    return f"`{json.dumps(rules['default'])}`" if "default" in rules else ""


def _table(header, rows):
    lines = [header, ["---"] * len(header), *([cell.replace("|", r"\|") for cell in row] for row in rows)]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
