"""The tables, findings and plots of any stored result. Each kind supplies its own, and a sweep adds a comparison."""

import importlib
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING

import xarray as xr

from dstoch.steps.meta.sweep_summary import first_point, sweep_findings, sweep_tables
from dstoch.steps.registry import KINDS, load_kind
from dstoch.steps.summary import Table, swept_keys

if TYPE_CHECKING:
    from dstoch.presentation.canvas import Plot


def tables_of(result: xr.Dataset) -> list[Table]:
    if result.attrs["kind"] not in KINDS:  # a later release wrote it, and may have recorded its tables
        return [Table(*table) for table in json.loads(result.attrs.get("answers", "[]"))]
    kind = load_kind(result.attrs["kind"])
    return sweep_tables(kind, result) if swept_keys(result) else list(kind.tables(result))


def findings_of(result: xr.Dataset) -> list[str]:
    kind, (first, point) = load_kind(result.attrs["kind"]), first_point(result)
    findings = list(kind.findings(first))
    if not point:
        return findings
    return [*sweep_findings(kind, result), f"With {point}, the first point of the sweep: {' '.join(findings)}"]


def plots_of(result: xr.Dataset, others: Mapping[str, xr.Dataset]) -> "list[Plot]":
    """List a result's plots, not yet drawn. `others` are the store's other results, by the names of their steps."""
    from dstoch.steps.meta.sweep_plots import sweep_plots  # only now is matplotlib worth its time

    kind, (first, point) = load_kind(result.attrs["kind"]), first_point(result)
    unswept = {name: other for name, other in others.items() if not swept_keys(other)}
    plots = list(importlib.import_module(kind.plots).plots(first, unswept))
    if not point:
        return plots
    return [*sweep_plots(kind, result), *(plot._replace(point=f"with {point}") for plot in plots)]
