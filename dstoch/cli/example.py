"""`dstoch example` and `dstoch schema` hand out the bundled files: pipelines, cluster files and the JSON Schema."""

import ast
import os
import shlex
import tomllib
from collections.abc import Iterator
from pathlib import Path

import click

from dstoch.cli.tables import echo_table
from dstoch.core.errors import InputError, suggest

_PACKAGE = Path(__file__).parents[1]


@click.command()
@click.argument("name", required=False)
@click.argument("folder", type=click.Path(path_type=Path), default=".")
def example(name: str | None, folder: Path) -> None:
    """List the bundled pipelines and cluster files, or copy one out with its data."""
    pipelines, clusters = _PACKAGE / "examples", _PACKAGE / "examples" / "cluster"
    if not pipelines.is_dir():  # a checkout has them beside the package
        pipelines, clusters = _PACKAGE.parent / "pipelines", _PACKAGE.parent / "cluster"
    examples = {path.stem: path for where in (pipelines, clusters) for path in sorted(where.glob("*.toml"))}
    if name is None:
        titles = [[stem, path.read_text("utf-8").partition("\n")[0].lstrip("# ")] for stem, path in examples.items()]
        echo_table(["name", "study"], titles, left=range(2))
        click.echo("Copy one with: dstoch example NAME FOLDER", err=True)
        return
    if name not in examples:
        raise InputError(f'There is no example "{name}". {suggest(name, examples)}')
    source, copy = examples[name], shlex.quote(str(folder / examples[name].name))
    files = [source, source.with_name("Dockerfile")] if name == "kubernetes" else _find_needed_files(source)
    _copy({folder / file.relative_to(source.parent): file.read_bytes() for file in files})
    if source.parent == clusters:
        click.echo(f"Edit it, then: dstoch submit PIPELINE --cluster {copy}", err=True)
    else:
        click.echo(f"Run it with: dstoch run {copy}", err=True)


def _find_needed_files(pipeline: Path) -> list[Path]:
    """Return a pipeline and each file that it names, under any key, and those that its Python files name in turn."""
    files = [pipeline]
    for file in files:
        for text in _strings_in_file(file):
            place = text.partition(":")[0]  # a function is "file.py:name" or "module:name"
            for path in (file.parent / place, file.parent / f"{place.replace('.', '/')}.py"):
                if os.path.isfile(path) and path.is_relative_to(pipeline.parent) and path not in files:
                    files.append(path)
    return files


def _strings_in_file(file: Path) -> Iterator[str]:
    """Yield every string in a TOML or Python file that might name another file."""
    if file.suffix == ".toml":
        yield from _strings(tomllib.loads(file.read_text("utf-8")))
    elif file.suffix == ".py":
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):  # its constants, and the modules that it imports
            yield from _strings([getattr(node, "value", None), getattr(node, "module", None)])
            if isinstance(node, ast.alias):
                yield node.name


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _strings(part)


def _copy(files: dict[Path, bytes]) -> None:
    """Write the files, unless one of them would replace a file with other content."""
    try:
        for target, content in files.items():
            if target.exists() and target.read_bytes() != content:
                raise InputError(f"{target} exists and differs from the example. Choose another folder, or remove it.")
        for target, content in files.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(content)
            click.echo(target)
    except OSError as error:
        raise InputError(f"Cannot write {error.filename}: {error.strerror}. Choose another folder.") from None


@click.command()
def schema() -> None:
    """Print the JSON Schema of a pipeline, for an editor to check and complete keys."""
    click.echo((_PACKAGE / "pipeline.schema.json").read_text("utf-8"), nl=False)
