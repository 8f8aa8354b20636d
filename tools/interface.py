"""The public interface as lines of text, each a promise to programs that use it."""

import inspect

import click

import dstoch
from dstoch.cli.main import cli
from dstoch.clusters.kinds import CLUSTER_KINDS
from dstoch.inputs.spec import Spec
from tools.schema import keys_of, pipeline_schema


def promises(tree):
    """`tree` has a result of every kind of step."""
    return {*_python(), *_commands(), *_keys(), *_results(tree)}


def _python():
    for name in dstoch.__all__:
        public = getattr(dstoch, name)
        yield f"python {name}"
        if inspect.isclass(public) and issubclass(public, Spec):
            yield from (f"python {name} takes {key}" for key in public.model_fields)
        elif inspect.isfunction(public):
            for place, argument in enumerate(inspect.signature(public).parameters.values(), 1):
                yield f"python {name} takes {argument.name}"
                if argument.kind is argument.POSITIONAL_OR_KEYWORD:
                    yield f"python {name} takes {argument.name} in place {place}"
                if argument.default is not argument.empty:
                    yield f"python {name} takes {argument.name} = {argument.default!r}"


def _commands():
    for name, command in cli.commands.items():
        yield f"command {name}"
        for parameter in command.params if not command.hidden else ():
            yield from (f"command {name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))
            if isinstance(parameter.type, click.Choice):
                yield from (f"command {name} {parameter.opts[0]} {choice}" for choice in parameter.type.choices)


def _keys():
    for table, schema in pipeline_schema()["definitions"].items():
        for key, rules in keys_of(schema):
            yield f"key {table} {key}" + (f" = {rules['default']}" if "default" in rules else "")
            yield from (f"key {table} {key} may be {choice}" for choice in rules.get("enum", ()))
    for kind, keys in CLUSTER_KINDS.items():
        yield from (f"cluster {kind} {key}" for key in keys.model_fields)


def _results(tree):
    for step, result in tree.children.items():
        yield from (f"result {step} {name}({', '.join(array.dims)})" for name, array in result.data_vars.items())
