"""Options that several commands share."""

import re
import tomllib
from collections.abc import Iterator

import click

from dstoch.inputs.redaction import redact_passwords


def split_pairs(option: click.Parameter, given: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Yield the two sides of each of a repeated NAME=VALUE option."""
    for text in given:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise click.BadParameter(f'write {option.metavar}, not "{redact_passwords(text)}".')
        yield key.strip(), value.strip()


def _read_overrides(_context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, object]:
    return {key: _toml_value(text) for key, text in split_pairs(option, given)}


def _toml_value(text: str) -> object:
    """Read the value of a --set as TOML, or else as a bare string."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text.startswith(("[", "{", '"', "'")):
            shown = redact_passwords(text)[:80]
            raise click.BadParameter(f"{shown} is not a TOML value. Check its brackets and quotes.") from None
        if re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text):
            raise click.BadParameter(f"{text} is not a TOML value. Write 0.5, 10_000 or a list, [1, 2].") from None
        return text  # the shell has usually taken the quotes off a string


_SET_HELP = "Replace a value of the pipeline, such as gates.parameters.q=2 or seed=7. Repeatable."
_OUT_HELP = "A folder, or s3://, gs:// or az://BUCKET/FOLDER. Default: the pipeline's name with .zarr, here."
_OVERWRITE_HELP = "Replace the stored steps that differ from the pipeline."
_FORMATS = click.Choice(["table", "csv", "json"])

set_option = click.option(
    "--set", "overrides", multiple=True, metavar="STEP.KEY=VALUE", callback=_read_overrides, help=_SET_HELP
)
out_option = click.option("--out", metavar="STORE", help=_OUT_HELP)
overwrite_option = click.option("--overwrite", is_flag=True, help=_OVERWRITE_HELP)
format_option = click.option("--format", "form", type=_FORMATS, default="table", show_default=True)
