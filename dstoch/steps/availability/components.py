"""The keys that describe a system's components."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

from pydantic import ValidationInfo, model_validator

from dstoch.core.distributions import Fixed
from dstoch.core.errors import InputError, some_of, suggest
from dstoch.core.wording import NO_UNIT
from dstoch.inputs.openpsa.tree import FaultTree
from dstoch.inputs.spec import Spec
from dstoch.inputs.values import Number
from dstoch.methods.renewal.components import ComponentProcess, ProbabilityCurve
from dstoch.steps.availability.tables import component_entries, split_off_table
from dstoch.steps.common.fits import Duration

DEFAULT = "default"


class Component(Spec):
    """A component's `life` and `repair` distributions, and its `priority` with the crews, where 1 comes before 2.

    One that is left out comes from the component "default".
    """

    life: Duration | None = None
    repair: Duration | None = None
    priority: Number | None = None

    @model_validator(mode="after")
    def _lives(self) -> Self:
        if self.life == Fixed(0):
            raise InputError("must be above 0, because every component works at time 0.", "life", "value")
        return self


def read_components(value: Any, info: ValidationInfo) -> Any:
    """Entries that are written beside a table change its rows, down to one parameter."""
    source, written = split_off_table({} if value is None else value)
    entries: dict[str, Any] = component_entries(source, info) if source else {}
    for name, changes in written.items():
        row = entries.get(name)
        if row is None or not isinstance(changes, Mapping):
            entries[name] = changes
            continue
        for key, change in changes.items():
            in_part = isinstance(change, Mapping) and key in ("life", "repair") and not change.keys() & {"dist", "from"}
            row[key] = {**row.get(key, {}), **change} if in_part else change
    return entries


def units_of(
    names: Sequence[str], components: Mapping[str, Component], tree: FaultTree | None
) -> list[ComponentProcess | ProbabilityCurve]:
    """An event with no laws of its own keeps the fault tree's model, unless the default has both laws."""
    known, nothing = set(names), Component()
    for name in components:
        if name != DEFAULT and name not in known:
            raise InputError(f"the structure has no such component. {suggest(name, [*names, DEFAULT])}", name)
    default, units = components.get(DEFAULT, nothing), list[ComponentProcess | ProbabilityCurve]()
    for name in names:
        own = components.get(name, nothing)
        life, repair = own.life or default.life, own.repair or default.repair
        if life and repair:
            priority = next((p for p in (own.priority, default.priority) if p is not None), math.inf)
            units.append(ComponentProcess(life, repair, priority=priority))
        elif tree and name in tree.events and not (own.life or own.repair):
            units.append(tree.events[name])
        else:
            missing = " and ".join(key for key, law in (("life", life), ("repair", repair)) if law is None)
            nor = f", nor a probability in {tree.places[name]}" if tree and name not in tree.events else ""
            raise InputError(f'"{name}" has no {missing} distribution{nor}. Add it here, or under "{DEFAULT}".', name)
    return units


def about_the_tree(tree: FaultTree, components: Mapping[str, Component], time_unit: str) -> Iterator[str]:
    yield from tree.warnings
    default, own = components.get(DEFAULT, Component()), {n for n, c in components.items() if c.life or c.repair}
    if (default.life and default.repair) or not (kept := [name for name in tree.events if name not in own]):
        return
    if default.life or default.repair:
        given, lacking = ("life", "repair") if default.life else ("repair", "life")
        yield (
            f"The default {given} is not used for {some_of(kept)}, where the fault tree's own model stays. "
            f"To replace that model, give a {lacking} too."
        )
    if tree.in_hours and time_unit.casefold() not in (NO_UNIT, "h", "hr", "hrs", "hour", "hours"):
        yield (
            f'The fault tree states its units in hours, but time_unit is "{time_unit}", and nothing is converted. '
            "Give the horizon and every duration in hours."
        )


def about_components(
    names: Sequence[str], components: Mapping[str, Component], tree: FaultTree | None, crews: int | None
) -> Iterator[str]:
    default = components.get(DEFAULT, Component())
    bare = [name for name in names if name not in components or not (components[name].life or components[name].repair)]
    kept = [name for name in bare if tree and name in tree.events]
    if default.life and default.repair:
        # Beside listed components, a misspelt name would pass for one more that takes the default.
        if 0 < len(bare) < len(names):
            yield f"The default laws go to {some_of(bare, 12)}."
        if kept:
            yield f"The default laws replace the fault tree's probabilities of {some_of(kept)}."
    elif kept and (components or crews):
        yield f"The fault tree's own models stay for {some_of(kept, 12)}{', which take no crew' * bool(crews)}."
    for law, other in (("life", "repair"), ("repair", "life")):
        halves = [name for name in names if name in components and getattr(components[name], other)]
        halves = [name for name in halves if not getattr(components[name], law)]
        if 0 < len(halves) < len(names):
            yield f"The default {law} goes to {some_of(halves, 12)}."
    if not crews and any(component.priority is not None for component in components.values()):
        yield "Priorities have no effect without crews."
