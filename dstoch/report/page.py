"""Write the HTML page, one file with no script and nothing to fetch, and the plots as files beside it."""

import base64
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
import xarray as xr

from dstoch import __version__
from dstoch.core.errors import InputError
from dstoch.core.wording import join_words
from dstoch.engine.store import Store
from dstoch.fitting.fit import Fit
from dstoch.presentation.canvas import encode_figure
from dstoch.report.contents import Contents, stem
from dstoch.report.summaries import findings_of, tables_of
from dstoch.steps.meta.uncertainty import has_band
from dstoch.steps.registry import KINDS, load_kind
from dstoch.steps.summary import Table

_MAX_ROWS = 40
_MAX_SETTINGS = 200
_MAX_SETTING_LENGTH = 2000


class Picture(NamedTuple):
    title: str
    caption: str
    svg: str  # in base 64


class Section(NamedTuple):
    name: str
    topic: str
    findings: list[str]
    warnings: list[str]
    pictures: list[Picture]
    tables: list[tuple[Table, int]]  # each with the number of rows that it had


def write_page(path: Path, contents: Contents, title: str | None) -> None:
    ranks = {kind: rank for rank, kind in enumerate(KINDS)}
    order = sorted(contents.results, key=lambda name: ranks.get(contents.results[name].attrs["kind"], len(ranks)))
    sections = [_section(contents, name) for name in order]
    versions: dict[str, dict[str, None]] = {}
    for name in contents.results:
        for library, version in contents.settings(name, "versions").items():
            versions.setdefault(library, {})[version] = None
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dstoch.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html").render(
        title=title or contents.name,
        pipeline=stem(contents.run["pipeline"]) + ".toml" if contents.run.get("pipeline") else None,
        ended=(contents.run.get("ended") or "")[:16].replace("T", " "),
        sections=sections,
        gaps=contents.gaps,
        simulated=any(str(name).endswith("_se") for result in contents.results.values() for name in result),
        sources=contents.sources,
        settings={name: _settings_text(contents.settings(name)) for name in contents.results},
        versions=versions,
        version=__version__,
    )
    _write(path, page.encode(errors="replace"))


def _section(contents: Contents, name: str) -> Section:
    result = contents.results[name]
    kind = load_kind(result.attrs["kind"]) if result.attrs["kind"] in KINDS else None
    topic = kind.topic if kind else result.attrs["kind"]
    section = Section(name, topic, [], result.attrs["warnings"].splitlines(), [], [])
    if kind:
        with contents.attempt(f'The summary of step "{name}"'):
            section.findings.extend(findings_of(result))
            section.findings.extend(_taken_as_exact(contents, name))
        with contents.attempt(f'Every table of step "{name}"'):
            section.tables.extend((table.shortened(_MAX_ROWS), len(table.rows)) for table in tables_of(result))
    for plot in contents.plots(name):
        with contents.attempt(f'The plot "{plot.name}" of step "{name}"'):
            svg = base64.b64encode(encode_figure(plot.figure(), "svg")).decode()
            section.pictures.append(Picture(f"{plot.title} {plot.point}".strip(), plot.caption, svg))
    return section


def _taken_as_exact(contents: Contents, name: str) -> Iterator[str]:
    """Say that a result leaves out the uncertainty of its fits. Its small errors would otherwise mislead."""
    result = contents.results[name]
    fits = [source for source, other in contents.results.items() if source in contents.sources[name] and _is_fit(other)]
    if fits and not _is_fit(result) and not has_band(result):
        yield (
            f"This takes the estimates of {join_words(fits)} as exact. The uncertainty from the fitted parameters "
            "is not included, and may be far larger than any error shown."
        )


def _is_fit(result: xr.Dataset) -> bool:
    kind = result.attrs["kind"]
    return kind in KINDS and any(issubclass(export, Fit) for export in load_kind(kind).exports)


def _settings_text(settings: Mapping[str, object]) -> str:
    lines = list(_lines(dict(sorted(settings.items(), key=lambda item: item[0] != "kind"))))
    if len(lines) > _MAX_SETTINGS:
        lines[_MAX_SETTINGS:] = [f"... and {len(lines) - _MAX_SETTINGS:,} more, in the store"]
    return "\n".join(lines)


def _lines(table: Mapping[str, object], prefix: str = "") -> Iterator[str]:
    """Write settings much as a pipeline file would, a short table on one line."""
    for key, value in table.items():
        if value is None or value in ({}, []):
            continue
        text = _inline(value)
        if isinstance(value, dict) and len(text) > 80:
            yield from _lines(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key} = {text[:_MAX_SETTING_LENGTH]}" + (" ..." if len(text) > _MAX_SETTING_LENGTH else "")


def _inline(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_inline(part)}' for key, part in value.items() if part not in (None, {}))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, str):
        return json.dumps(re.sub(r"\s*\n\s*", " ", value).strip(), ensure_ascii=False)
    return json.dumps(value).removesuffix(".0")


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
    """Write a file whole or not at all."""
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
