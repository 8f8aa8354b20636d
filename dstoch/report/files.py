"""Write the page and the plots as files, whole or not at all, and never into the store."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from dstoch.core.errors import InputError
from dstoch.engine.store import Store
from dstoch.presentation.canvas import encode_figure
from dstoch.report.contents import Contents, stem
from dstoch.report.page import render


def outside(store: Store, place: str | os.PathLike[str]) -> Path:
    if "://" in os.fspath(place):
        raise InputError(f"A report is written on this machine, not to {place}. Give a path.")
    path, root = Path(place).expanduser(), store.folder.root
    if isinstance(root, Path) and path.resolve().is_relative_to(root):
        raise InputError(f"{place} lies inside the store. Choose a place outside it.")
    return path


def page_path(store: Store, out: str | os.PathLike[str] | None) -> Path:
    """Only an HTML file is ever replaced, so a slip cannot cost a pipeline or its data."""
    path = outside(store, f"{stem(str(store.folder.root))}.html" if out is None else out)
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise InputError(f'The report is one HTML file, so its name must end in .html, unlike "{path}".')
    return path


def write_page(path: Path, contents: Contents, title: str | None) -> None:
    _write(path, render(contents, title).encode(errors="replace"))


def write_plots(folder: Path, contents: Contents, forms: Sequence[str]) -> list[Path]:
    """Save every plot as STEP-PLOT.FORM."""
    written: dict[str, Path] = {}
    for step in contents.results:
        for plot in contents.plots(step):
            with contents.attempt(f'The plot "{plot.name}" of step "{step}"'):
                figure, name = plot.figure(), re.sub(r"[^\w-]", "_", f"{step}-{plot.name}")[:120]
                while f"{name}.{forms[0]}".lower() in written:  # outputs S and s are one name to some file systems
                    name += "_"
                for form in forms:
                    _write(path := folder / f"{name}.{form}", encode_figure(figure, form))
                    written[path.name.lower()] = path
    return list(written.values())


def _write(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}.") from None
