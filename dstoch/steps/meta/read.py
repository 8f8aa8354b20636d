"""Read a step's table: its kind's own keys, and the keys that any kind may have."""

from contextlib import suppress
from itertools import product
from typing import Any

from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.inputs.spec import Keys, Spec, read_tag, refuse_unknown_keys, require_set, without
from dstoch.steps.contract import Kind
from dstoch.steps.meta.axes import at_point, point_names, read_axes
from dstoch.steps.meta.sweep import Sweep
from dstoch.steps.meta.target import Target, TargetSpec
from dstoch.steps.meta.uncertainty import Uncertainty
from dstoch.steps.refs import find_references
from dstoch.steps.registry import KINDS, load_kind
from dstoch.steps.step import PlainStep, Sources, Step


class AnyStepSpec(Spec):
    """The keys that are not a kind's own. `read_step` takes them off before the kind reads the rest."""

    kind: str
    """What the step does. It says which other keys the step has."""
    like: str | None = None
    """Another step, whose keys this one starts from. Its own are merged in table by table, and `false` removes one."""
    sweep: dict[str, object] | None = None
    """Runs the step at every combination of some keys' values. Each entry names a new dimension of the result."""
    target: dict[str, object] | None = None
    """Runs the step until an estimate is as precise as asked, in place of `replications`."""
    uncertainty: bool | dict[str, object] | None = None
    """Also runs the step at draws of the fits that it takes, for a band from the uncertainty of their parameters."""


def read_step(table: Keys, sources: Sources) -> Step:
    """Validate a step and prepare it, so that whatever can be refused is refused before any work.

    From the outside in: a target, a sweep, uncertainty at each point, and the plain step.
    """
    kind = load_kind(read_tag(table, "kind", KINDS))
    refuse_unknown_keys(table, _keys_of(kind))
    table = without(table, "kind", *(key for key in ("sweep", "target") if table.get(key) is False))
    step = _read_target(kind, table, sources) if "target" in table else _read_sweep(kind, table, sources)
    _ = step.job
    return step


def _keys_of(kind: Kind[Any]) -> list[str]:
    keys = [*kind.spec.fields_by_key(), *AnyStepSpec.model_fields]
    return keys if kind.propagation else [key for key in keys if key != "uncertainty"]


def _read_target(kind: Kind[Any], table: Keys, sources: Sources) -> Target:
    no_replications = InputError("this step cannot add replications to reach one. Remove it.")
    with locate_errors("target"):
        target = TargetSpec.read(table["target"])
        if not kind.replicated:
            raise no_replications
        if "replications" in table:
            raise InputError("takes the place of replications. Remove one of the two.")
    inner = _read_sweep(kind, without(table, "target") | {"replications": target.max_replications}, sources)
    if isinstance(inner, Sweep) and any(axis.path == ("replications",) for axis in inner.axes.values()):
        raise InputError("cannot change how many runs there are, as the target decides that.", "sweep")
    _ = inner.job
    if not all(point.job.blocks for point in inner.points):
        raise InputError(no_replications.problem, "target")
    return Target.read(inner, target)


def _read_sweep(kind: Kind[Any], table: Keys, sources: Sources) -> Step:
    """Each point is read from the table as written, as a sweep may name other files, or supply a missing key."""
    if "sweep" not in table:
        return _read_point(kind, table, sources)
    with locate_errors("sweep"):
        axes = read_axes(table["sweep"])
        for dim, axis in axes.items():
            if (key := axis.path[0]) not in (known := _keys_of(kind)):
                advice = suggest(key, known, "Name a key of this step, without the step's name.")
                raise InputError(f'the step has no key "{key}". {advice}', dim, "key")
    table, names, tables = without(table, "sweep"), point_names(axes), []
    for values in product(*(axis.values for axis in axes.values())):
        point = table
        for dim, value in zip(axes, values, strict=True):
            with locate_errors("sweep", dim, "key"):
                point = kind.spec.set_keys(point, {axes[dim].path: value})
        require_set(point, (axes[dim].path for dim, value in zip(axes, values, strict=True) if value is not None))
        tables.append(point)
    with at_point(names[0]):
        length = _common_block_length(kind, table, tables[0], sources)
    points = []
    for name, point in zip(names, tables, strict=True):
        with at_point(name):
            points.append(_read_point(kind, point, sources, length))
    return Sweep.read(axes, points)


def _common_block_length(kind: Kind[Any], written: Keys, first_point: Keys, sources: Sources) -> int:
    """Return the block length that all the points must share to be paired, or 0 if they need not share one.

    It is that of the step as written, which stays the same when values are added. But that need not be a valid step.
    """

    def length_of(table: Keys) -> int:
        step = _read_point(kind, without(table, "uncertainty"), sources)
        return next((blocks.length for blocks in step.job.blocks), 0)

    if not (kind.replicated and kind.replicated.shares_block_length):
        return 0
    with suppress(InputError):
        return length_of(written)
    return length_of(first_point)


def _read_point(kind: Kind[Any], table: Keys, sources: Sources, paired_length: int | None = None) -> Step:
    keys = without(table, "uncertainty")
    spec = kind.spec.read(keys)
    for path, ref in find_references(spec):
        if borrowed := [key for key in ref.borrows if key not in keys]:
            with locate_errors(*path):
                sources.export(ref)  # refuses a source of the wrong kind
            theirs = sources.find_step(ref.step).plain.as_table()
            spec = spec.replace({(key,): theirs[key] for key in borrowed})
    step = PlainStep.read(kind, spec, sources.export, paired_length)
    uncertainty = table.get("uncertainty", False)
    return step if uncertainty is False else Uncertainty.read(step, uncertainty)
