"""Read a step's table, with the keys that any kind of step may have."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.steps.keys import read_tag
from dstoch.steps.kinds import KINDS
from dstoch.steps.step import Step
from dstoch.steps.study.axes import at_point, point_names, point_tables, read_axes
from dstoch.steps.study.fitted_laws import AwaitingLaws, awaited_in, with_stand_ins
from dstoch.steps.study.simulated_data import AwaitingData, takes_simulated_data
from dstoch.steps.study.sweep import Swept
from dstoch.steps.study.target import Target, Targeted
from dstoch.steps.study.uncertainty import Uncertain


def read_step(table: Mapping[str, Any], context: Mapping[str, Any]) -> Step:
    known = _keys_of(read_tag(table, "kind", KINDS))
    for key in (key for key in table if key not in known):
        raise InputError(f"unknown key. {suggest(key, known)}", str(key))
    if "target" not in table:
        return _swept(table, context)
    with locate_errors("target"):
        target = Target.read(table["target"])
        if not KINDS[table["kind"]].takes_a_target or table.get("method") == "exact":
            raise InputError("only simulate, likelihood and a simulated availability run to a target. Remove it.")
        if "replications" in table:
            raise InputError("takes the place of replications. Remove one of the two.")
    at_the_ceiling = _without(table, "target") | {"replications": target.max_replications}
    return Targeted.around(_swept(at_the_ceiling, context, targeted=True), target=target).checked()


def _keys_of(kind: str) -> list[str]:
    return [*KINDS[kind].model_fields, "sweep", "target", *["uncertainty"] * (kind == "availability")]


def _swept(table: Mapping[str, Any], context: Mapping[str, Any], *, targeted: bool = False) -> Step:
    if "sweep" not in table:
        return _plain(table, context)
    with locate_errors("sweep"):
        axes = read_axes(table["sweep"])
        for dim, axis in axes.items():
            if (first := axis.path[0]) not in (known := _keys_of(table["kind"])):
                advice = suggest(first, known, "Name a key of this step, without the step's name.")
                raise InputError(f'the step has no key "{first}". {advice}', dim, "key")
        if targeted and any(axis.path[0] in ("replications", "method") for axis in axes.values()):
            raise InputError("cannot change how many runs there are, as the target decides that.")
    table = _without(table, "sweep")
    named = zip(point_names(axes), point_tables(table, axes), strict=True)
    points = [at_point(name, _plain, keys, context) for name, keys in named]
    # As the leader, the step as written stays the same when values are added. It need not be valid by itself.
    with suppress(InputError):
        if points[0].kind == "availability":
            return Swept.of(axes, points, _plain(table, context))
    return Swept.of(axes, points, points[0])


def _plain(table: Mapping[str, Any], context: Mapping[str, Any]) -> Step:
    if takes_simulated_data(table):
        return AwaitingData.of(table, context)
    step = KINDS[table["kind"]].read(with_stand_ins(_without(table, "uncertainty"), context), context)
    sources = [context["step"](awaited.source) for awaited in awaited_in(step)]  # a borrowed net brings its own
    if (uncertainty := table.get("uncertainty", False)) is False:
        return AwaitingLaws.around(step) if sources else step
    if not sources:
        advice = 'Take a life or a repair from a fit, as in life = { from = "STEP" }.'
        raise InputError(f"no distribution comes from a fit, so there is nothing to draw. {advice}", "uncertainty")
    return Uncertain.around(step, uncertainty={} if uncertainty is True else uncertainty)


def _without(table: Mapping[str, Any], key: str) -> dict[str, Any]:
    return {name: value for name, value in table.items() if name != key}
