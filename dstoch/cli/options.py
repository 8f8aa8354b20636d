"""Options that several commands share."""

import tomllib
from typing import Any

import click


def split_pairs(_context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    pairs = {}
    for text in given:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise click.BadParameter(f'write {option.metavar}, not "{text}".')
        pairs[key.strip()] = value.strip()
    return pairs


def _read_overrides(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
    return {key: _toml_value(text) for key, text in split_pairs(context, option, given).items()}


def _toml_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text.startswith(("[", "{", '"', "'")):
            raise click.BadParameter(f"{text[:80]} is not a TOML value. Check its brackets and quotes.") from None
        return text  # the shell has usually taken the quotes off a string


set_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="STEP.KEY=VALUE",
    callback=_read_overrides,
    help="Replace a value of the pipeline, such as gates.parameters.q=2 or seed=7. Repeatable.",
)
