"""`dstoch example`."""

import shlex
import tomllib
from pathlib import Path

import click

from dstoch.cli.tables import echo_table
from dstoch.core.errors import InputError, nearest


@click.command()
@click.argument("name", required=False)
@click.argument("folder", type=click.Path(path_type=Path), default=".")
def example(name: str | None, folder: Path) -> None:
    """List the bundled pipelines and cluster files, or copy one out with its data."""
    examples = {path.stem: path for path in sorted(_bundle().glob("*.toml"))}
    clusters = {path.stem: path for path in sorted(_clusters().glob("*.toml"))}
    if name in clusters:
        files = [clusters[name].name, *["Dockerfile"] * (name == "kubernetes")]
        _copy({folder / file: (_clusters() / file).read_bytes() for file in files})
        click.echo(f"Edit it, then: dstoch submit PIPELINE --cluster {shlex.quote(str(folder / files[0]))}", err=True)
        return
    examples |= clusters
    if name is None:
        titles = [[stem, _text(path).partition("\n")[0].lstrip("# ")] for stem, path in examples.items()]
        echo_table(["name", "study"], titles, left=range(2))
        click.echo("Copy one with: dstoch example NAME FOLDER", err=True)
        return
    if name not in examples:
        raise InputError(f'There is no example "{name}". {nearest(name, examples)}')
    steps = tomllib.loads(_text(examples[name]))["steps"].values()
    names = dict.fromkeys([examples[name].name, *(step["data"] for step in steps if isinstance(step.get("data"), str))])
    _copy({folder / file: (_bundle() / file).read_bytes() for file in names})
    click.echo(f"Run it with: dstoch run {shlex.quote(str(folder / examples[name].name))}", err=True)


def _copy(files: dict[Path, bytes]) -> None:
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


def _bundle() -> Path:
    """A wheel carries the examples inside the package; a checkout has them beside it."""
    package = Path(__file__).parents[1]
    return package / "examples" if (package / "examples").is_dir() else package.parent / "pipelines"


def _clusters() -> Path:
    return _bundle() / "cluster" if _bundle().name == "examples" else _bundle().parent / "cluster"


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8")
