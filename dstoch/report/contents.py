"""What a store has to report. A part that is missing is named as a gap, and costs no other part."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from dstoch.core.errors import DstochError
from dstoch.engine.reading import open_step
from dstoch.engine.run import read_status
from dstoch.engine.store import Store
from dstoch.engine.stored_step import StoredStep
from dstoch.presentation.canvas import Plot
from dstoch.report.summaries import plots_of
from dstoch.steps.registry import KINDS


@dataclass
class Contents:
    """What a store holds. `results` are in the pipeline's order, and `gaps` names the parts that are left out."""

    name: str
    run: Mapping[str, Any]
    results: dict[str, xr.Dataset] = field(default_factory=dict)
    sources: dict[str, set[str]] = field(default_factory=dict)  # the steps that each rests on, directly or not
    gaps: list[str] = field(default_factory=list)

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """Make one part of the report. If that fails, note the gap and go on."""
        try:
            yield
        except DstochError as error:
            self.gaps.append(f"{what} is left out. {error}")
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:  # such as a later release's result
            self.gaps.append(f"{what} is left out: this dstoch could not make it ({type(error).__name__}: {error}).")

    def plots(self, step: str) -> list[Plot]:
        if self.results[step].attrs["kind"] in KINDS:
            with self.attempt(f'Every plot of step "{step}"'):
                return plots_of(self.results[step], {name: r for name, r in self.results.items() if name != step})
        return []

    def settings(self, step: str, which: str = "settings") -> dict[str, Any]:
        return dict(json.loads(self.results[step].attrs.get(which, "{}")))


def stem(location: str) -> str:
    return re.sub(r"\.(zarr|toml)$", "", re.split(r"[/\\]", location.rstrip("/\\"))[-1]) or "report"


def read_contents(store: Store) -> Contents:
    run = read_status(store)
    contents = Contents(stem(str(store.folder.root)), run)
    for name, step in run["steps"].items():
        if step["state"] != "done":
            contents.gaps.append(f'Step "{name}" is not finished ({step["state"]}), so it is left out.')
            continue
        with contents.attempt(f'Step "{name}"'):
            contents.results[name] = result = open_step(store, name)
            direct = record.sources if (record := StoredStep(store.folder, name).record()) else {}
            contents.sources[name] = {*direct}.union(*(contents.sources.get(source, ()) for source in direct))
            if result.attrs["kind"] not in KINDS:
                contents.gaps.append(f'Step "{name}" is of a kind that this dstoch does not know. Upgrade dstoch.')
    if not run["steps"]:
        contents.gaps.append("No step has been run into this store.")
    return contents
