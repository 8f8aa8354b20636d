"""The keys of an `availability` step."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, ClassVar, Literal, get_args

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, StrictBool

from dstoch.core.errors import InputError
from dstoch.inputs import values
from dstoch.inputs.spec import KeyPath, Keys, Spec, find_key, set_key, without
from dstoch.inputs.values import IN_TIME, MAX_TIME, MAX_TIMES, check_list, integer_within, within, written_as
from dstoch.steps.availability.components import DEFAULT, Component, read_components
from dstoch.steps.availability.readers import names_a_table
from dstoch.steps.availability.structure import FORMS, Name, StructureSpec
from dstoch.steps.common.spread import QUANTILES
from dstoch.steps.contract import Extends, Settings, StepSpec

Importance = Literal["birnbaum", "barlow-proschan", "natvig"]
Method = Literal["simulation", "exact"]
_Components = Annotated[dict[Name, Component], BeforeValidator(read_components), written_as("object", "string")]
_Families = Annotated[tuple[Importance, ...], BeforeValidator(check_list)]

ALL_IMPORTANCE: tuple[Importance, ...] = get_args(Importance)
INTERVALS = 100
TOLERANCE = 1e-6
CUT_SETS, MAX_CUT_SETS = 10, 100_000
MAX_COMPONENTS = 5000
MAX_NODES = 5_000_000
_MAX_POINTS = {"simulation": 120_000, "exact": 2_000_000}  # components times grid points; memory grows with it


def _in_standard_order(chosen: tuple[Importance, ...]) -> tuple[Importance, ...]:
    return tuple(name for name in ALL_IMPORTANCE if name in chosen)


def _is_no_fewer(new: int | None, old: int | None) -> bool:
    return new is not None and old is not None and new >= old  # the exact method needs no replications


class AvailabilitySpec(StepSpec):
    """Gives a repairable system's availability over time, and the importance of each of its components."""

    extendable_keys: ClassVar[Mapping[str, Extends]] = {"replications": _is_no_fewer}

    structure: StructureSpec = Field(examples=['{ works = "pump and (a or b)" }'])
    """Which components must work for the system to work."""
    components: _Components = Field(default_factory=dict)
    """Each component's distributions by its name, or the path of a table of them. What a component lacks comes from the
    entry `default`. At most 5,000 components."""
    horizon: Annotated[float, within(1 / MAX_TIME, MAX_TIME), IN_TIME] | None = None
    """The end of the study. By default it is the last of `times`."""
    intervals: Annotated[int, integer_within(1, MAX_TIMES)] | None = None
    """How many equal intervals to divide the horizon into. There are 100, unless `times` is given."""
    times: values.Times | None = None
    """The ascending ends of unequal intervals, in place of `intervals`."""
    replications: values.SeveralReplications | None = None
    """How many histories of the system to simulate. The exact method needs none."""
    method: Method = "simulation"
    """`exact` has no Monte Carlo error, however rare the failures. It cannot be used with `crews`."""
    crews: Annotated[int, integer_within(1, 10**6)] | None = None
    """How many repairs can go on at once. By default no repair ever waits."""
    importance: Annotated[_Families, AfterValidator(_in_standard_order)] = ALL_IMPORTANCE
    """The families of importance measures to compute. Fewer are faster."""
    cut_sets: Annotated[int, integer_within(0, MAX_CUT_SETS)] = CUT_SETS
    """How many of the most probable minimal cut sets the exact method lists."""
    tolerance: Annotated[float, within(1e-9, 0.01)] = TOLERANCE
    """The relative numerical error at which the exact method aims."""
    confidence: values.Confidence = 0.95
    """The confidence of the bounds, of the ranges of ranks, and of the band that `uncertainty` gives."""
    keep: StrictBool = True
    """Whether to store every simulated history's total downtime, and not only its summaries."""
    quantiles: values.Probabilities = QUANTILES
    """The levels of the quantiles of the total downtime that a simulation estimates."""
    # These two are guards. They change no result, and so are left out of the settings.
    max_events: values.Positive | None = Field(default=None, exclude=True)
    """Allows a simulation so many failures and repairs in all. Without it, more than 1e12, or 1e7 in one history, are
    refused, since that usually means mixed units of time."""
    max_nodes: Annotated[int, integer_within(100, 10**9)] = Field(default=MAX_NODES, exclude=True)
    """The most nodes that the decision diagram of one independent part of the structure may have while it is built."""

    def check(self) -> None:
        super().check()
        if self.method == "exact" and self.crews:
            problem = '"exact" needs independent components, and those that share crews are not.'
            advice = 'Use "simulation", or remove crews for the case in which no repair ever waits.'
            raise InputError(f"{problem} {advice}", "method")
        if self.method == "simulation" and self.replications is None:
            problem = 'is missing. Add it, such as replications = 10_000, or set method = "exact".'
            raise InputError(problem, "replications")
        if not self.components and not self.structure.tree:
            example = "{ default = { life = ..., repair = ... } }"
            problem = f"is missing. Add it, such as components = {example}, or the path of a table."
            raise InputError(problem, "components")
        points, count = len(self.grid), sum(1 for _ in self.structure.logic.components())
        if count > MAX_COMPONENTS:
            problem = f"has {count:,} components, and the limit is {MAX_COMPONENTS:,}. Study it in parts."
            raise InputError(problem, "structure")
        if count * points > _MAX_POINTS[self.method]:
            key, most = "times" if self.times else "intervals", _MAX_POINTS[self.method] // count - 1
            raise InputError(f"{count:,} components can have at most {most:,} intervals. Use fewer.", key)

    @cached_property
    def grid(self) -> tuple[float, ...]:
        """The times of the result, from 0 to the horizon."""
        if self.times is None:
            if self.horizon is None:
                raise InputError("is missing. Add the end of the study, such as horizon = 8760.", "horizon")
            points = np.linspace(0, self.horizon, (self.intervals or INTERVALS) + 1)
            return (*(float(f"{point:.15g}") for point in points[:-1]), self.horizon)
        if self.intervals is not None:
            raise InputError("give intervals or times, not both.", "times")
        if self.horizon is not None and self.horizon < self.times[-1]:
            problem = f"{self.times[-1]:g} is beyond the horizon, {self.horizon:g}. Change one of them."
            raise InputError(problem, "times")
        grid = tuple(sorted({0.0, *self.times, self.horizon or 0.0}))
        if grid[-1] < 1 / MAX_TIME:
            raise InputError("needs a time above 0.", "times")
        return grid

    def settings(self, *, defaults: bool = True) -> Settings:
        settings = super().settings(defaults=defaults)
        if tree := self.structure.tree:
            settings.setdefault("structure", {})["fault_tree"] = tree.digest
        return settings

    @classmethod
    def set_keys(cls, table: Keys, changes: Mapping[KeyPath, object]) -> Keys:
        """Set keys, each in place of any alternative to it that the table has."""
        for path, value in changes.items():
            if value is not None:
                table = _without_alternatives(table, path)
        for path, value in changes.items():
            table = set_key(_with_own_distribution(_with_room_beside_table(table, path), path), path, value)
        return table


def _keys_in(value: object) -> Keys:
    """Return the keys of a table as written or as validated. Any other value has none."""
    if isinstance(value, Spec):
        return value.as_table()
    return value if isinstance(value, Mapping) else {}


def _without_alternatives(table: Keys, path: KeyPath) -> Keys:
    """Drop the other way to give the grid, or the other form of the structure with the keys that belong to it."""
    match path:
        case ["times", *_]:
            return without(table, "intervals")
        case ["intervals"]:
            return without(table, "times")
        case ["structure", form, *_] if form in FORMS:
            structure = _keys_in(table.get("structure"))
            for other, its_keys in FORMS.items():
                if other != form and structure.get(other) is not None:
                    structure = without(structure, other, *its_keys)
                    table = {**table, "structure": structure}
    return table


def _with_room_beside_table(table: Keys, path: KeyPath) -> Keys:
    """Write a table's path as { data = path }, if an entry is to be set beside it."""
    for place in (("components",), ("structure", "edges")):
        is_inside = len(path) > len(place) and path[: len(place)] == place
        if is_inside and not isinstance(source := find_key(table, place), Mapping | None):
            return set_key(table, place, {"data": source})
    return table


def _with_own_distribution(table: Keys, path: KeyPath) -> Keys:
    """Give a component a copy of the distribution that it takes from the default, if one parameter is to be set."""
    match path:
        case ["components", name, "life" | "repair" as key, _]:
            entries = _keys_in(table.get("components"))
            own, default = (_keys_in(entries.get(entry)).get(key) for entry in (name, DEFAULT))
            # A table that is yet to be read may have a row with the component's own distribution.
            if own is None and default is not None and not names_a_table(entries):
                return set_key(table, path[:3], default)
    return table
