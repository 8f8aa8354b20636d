"""The keys that describe a system's components."""

import math
from collections.abc import Iterator, Mapping, Sequence

from dstoch.core.distributions import Fixed
from dstoch.core.errors import InputError, locate_errors, some_of, suggest
from dstoch.core.wording import NO_UNIT
from dstoch.inputs.openpsa.tree import FaultTree
from dstoch.inputs.spec import Spec, keys_beside
from dstoch.inputs.values import Number
from dstoch.methods.renewal.components import ComponentProcess, ProbabilityCurve
from dstoch.steps.availability.readers import read_component_table, split_off_table
from dstoch.steps.common.fits import Duration

DEFAULT = "default"

Behaviour = ComponentProcess | ProbabilityCurve
Components = Mapping[str, "Component"]


class Component(Spec):
    """A repairable component of a system. What it leaves out comes from the component named "default".

    Parameters
    ----------
    life
        The distribution of the time from new to failure: a frozen scipy.stats distribution, or a dict such as
        `{"dist": "weibull", "shape": 2, "scale": 100}`.
    repair
        The distribution of the time that a repair takes, in the same forms.
    priority
        Its place in the queue for the repair crews, where 1 comes before 2.

    Examples
    --------
    >>> import dstoch
    >>> pump = dstoch.Component(life={"dist": "exponential", "mean": 9}, repair={"dist": "exponential", "mean": 1})
    >>> result = dstoch.availability("pump", {"pump": pump}, 100, method="exact")
    >>> round(float(result["availability_stationary"]), 3)
    0.9
    """

    life: Duration | None = None
    """The distribution of the time from new to failure."""
    repair: Duration | None = None
    """The distribution of the time that a repair takes. It leaves the component as good as new."""
    priority: Number | None = None
    """The component's place in the queue for the `crews`, where 1 comes before 2. One without a priority comes last."""

    def check(self) -> None:
        if self.life == Fixed(0):
            raise InputError("must be above 0, because every component works at time 0.", "life", "value")


def read_components(value: object) -> dict[str, object]:
    """Return each component's keys. An entry beside a table changes its row, and `false` removes it."""
    source, written = split_off_table({} if value is None else value)
    rows = read_component_table(source) if source else {}
    entries: dict[str, object] = dict(rows)
    for name, changes in written.items():
        if name in rows and changes is False:
            del entries[name]
        elif rows and isinstance(changes, Mapping):
            row = rows.get(name, {})
            beneath = rows.get(DEFAULT, {}) | row
            entries[name] = row | {key: _merge(beneath, key, change) for key, change in changes.items()}
        else:
            entries[name] = changes
    return entries


def _merge(row: Mapping[str, object], key: str, change: object) -> object:
    """Return a row's value after a change. Parameters alone change its distribution, and anything else replaces it."""
    old = row.get(key)
    if isinstance(old, Mapping) and isinstance(change, Mapping) and not change.keys() & {"dist", "from"}:
        kept = [key for key in old if all(key in keys_beside(dict(old), changed) for changed in change)]
        return {key: old[key] for key in kept} | dict(change)  # a rate displaces a mean
    return change


def choose_behaviours(names: Sequence[str], components: Components, tree: FaultTree | None) -> list[Behaviour]:
    """Return how each of the structure's components fails and is repaired.

    A basic event with no distribution of its own keeps the fault tree's model, unless the default has both.
    """
    known, nothing = set(names), Component()
    default, behaviours = components.get(DEFAULT, nothing), list[Behaviour]()
    with locate_errors("components"):
        for name in components:
            if name != DEFAULT and name not in known:
                raise InputError(f"the structure has no such component. {suggest(name, [*names, DEFAULT])}", name)
        for name in names:
            own = components.get(name, nothing)
            life, repair = own.life or default.life, own.repair or default.repair
            if life and repair:
                priority = next((p for p in (own.priority, default.priority) if p is not None), math.inf)
                behaviours.append(ComponentProcess(life, repair, priority=priority))
            elif tree and name in tree.events and not (own.life or own.repair):
                behaviours.append(tree.events[name])
            else:
                missing = " and ".join(key for key, given in (("life", life), ("repair", repair)) if given is None)
                nor = f", nor a probability in {tree.places[name]}" if tree and name not in tree.events else ""
                problem = f'"{name}" has no {missing} distribution{nor}. Add it here, or under "{DEFAULT}".'
                raise InputError(problem, name)
    return behaviours


def about_the_tree(tree: FaultTree, components: Components, time_unit: str) -> Iterator[str]:
    """Warn of what the fault tree's files leave in doubt, and of keys that do not reach its basic events."""
    yield from tree.warnings
    default, own = components.get(DEFAULT, Component()), {n for n, c in components.items() if c.life or c.repair}
    if (default.life and default.repair) or not (kept := [name for name in tree.events if name not in own]):
        return
    if default.life or default.repair:
        given, lacking = ("life", "repair") if default.life else ("repair", "life")
        problem = f"The default {given} is not used for {some_of(kept)}, where the fault tree's own model stays."
        yield f"{problem} To replace that model, give a {lacking} too."
    if tree.in_hours and time_unit.casefold() not in (NO_UNIT, "h", "hr", "hrs", "hour", "hours"):
        problem = f'The fault tree states its units in hours, but time_unit is "{time_unit}", and nothing is converted.'
        yield f"{problem} Give the horizon and every duration in hours."


def about_components(
    names: Sequence[str], components: Components, tree: FaultTree | None, crews: int | None
) -> Iterator[str]:
    """Say which components take the default's distributions or keep the fault tree's, so that an oversight shows."""
    default = components.get(DEFAULT, Component())
    bare = [name for name in names if name not in components or not (components[name].life or components[name].repair)]
    kept = [name for name in bare if tree and name in tree.events]
    for key in ("life", "repair"):
        if getattr(default, key) and all(name in components and getattr(components[name], key) for name in names):
            yield f"The default {key} is not used, as every component has its own."
    if default.life and default.repair:
        # Beside listed components, a misspelt name would pass for one more that takes the default.
        if 0 < len(bare) < len(names):
            yield f"The default distributions go to {some_of(bare, 12)}."
        if kept:
            yield f"The default distributions replace the fault tree's probabilities of {some_of(kept)}."
    elif kept and (components or crews):
        yield f"The fault tree's own models stay for {some_of(kept, 12)}{', which take no crew' if crews else ''}."
    for key, other in (("life", "repair"), ("repair", "life")):
        with_other = [name for name in names if name in components and getattr(components[name], other)]
        lacking = [name for name in with_other if not getattr(components[name], key)]
        if 0 < len(lacking) < len(names):
            yield f"The default {key} goes to {some_of(lacking, 12)}."
    if not crews and any(component.priority is not None for component in components.values()):
        yield "Priorities have no effect without crews."
