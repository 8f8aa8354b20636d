"""`dstoch schema` prints the JSON Schema of a pipeline."""

from importlib.resources import files

import click


@click.command()
def schema() -> None:
    """Print the JSON Schema of a pipeline, for an editor to check and complete keys."""
    click.echo((files("dstoch") / "pipeline.schema.json").read_text(encoding="utf-8"), nl=False)
