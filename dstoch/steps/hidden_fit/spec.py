"""The keys of a `hidden-fit` step."""

import math
from functools import cached_property
from pathlib import Path
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field, PlainSerializer, StrictBool

from dstoch.core.errors import InputError, suggest
from dstoch.inputs.values import Confidence, NotNegative, Number, integer_within, within, written_as
from dstoch.methods.hidden.net import Net
from dstoch.methods.hidden.problem import DEFAULT_PRUNE, MAX_PROXELS, Method
from dstoch.steps.common.data import Data, DataSource, DataSpec, data_digest
from dstoch.steps.common.fits import Bounds, refuse_held_starts
from dstoch.steps.common.petri_net import NET_EXAMPLES, LogsRef, NetSpec, Places, SimulatedLogs, Transitions
from dstoch.steps.contract import Settings
from dstoch.steps.hidden_fit.reading import EventTable, events_from_table, events_from_trace
from dstoch.steps.refs import or_reference

MAX_UNKNOWNS = 50
_TABLE_KEYS = ("origin", "columns", "decimal", "date_order", "sheet", "encoding")


def _describe_bounds(ends: tuple[float, float]) -> object:
    return [end if math.isfinite(end) else str(end) for end in ends]  # JSON has no inf


class _SimulatedSource(DataSource):
    """Simulated logs in place of a table."""

    def __reduce__(self) -> tuple[object, ...]:
        """Send the logs themselves, as there is no table that was read from them."""
        return _SimulatedSource, (self.source, self.folder)


def _accept_simulated_logs(value: object) -> object:
    if isinstance(value, xr.Dataset) and value.attrs.get("kind") == "hidden-trace":
        value = SimulatedLogs(value)
    return _SimulatedSource(value, Path()) if isinstance(value, SimulatedLogs) else value


class HiddenFitSpec(NetSpec, DataSpec):
    """Estimates the unknowns of a Petri net, and the cause of each event, from logs of symbols."""

    data: Annotated[Data, BeforeValidator(_accept_simulated_logs), or_reference(LogsRef)] = Field(
        examples=['"log.csv"'], exclude=True, repr=False
    )
    """The logs: a table with `time`, `symbol` and optionally `unit`, which names separate logs. `{ from = "STEP" }`
    takes those of a `hidden-trace` step."""
    places: Places = Field(default_factory=dict)
    """Each place's tokens at time 0, or a list of possible markings. It is required unless the logs come from a
    `hidden-trace` step, whose places are then the default."""
    transitions: Transitions = Field(default_factory=dict)
    """The transitions by name, at most 200. They are required unless the logs come from a `hidden-trace` step, whose
    transitions are then the default."""
    start: dict[str, Number] = Field(default_factory=dict)
    """The unknowns, at most 50, with first guesses under which the logs are possible. With none, only the causes are
    found."""
    bounds: dict[str, Annotated[Bounds, PlainSerializer(_describe_bounds)]] = Field(default_factory=dict)
    """A low and a high end for some of the unknowns. They narrow the range that follows from the expressions."""
    method: Method | None = None
    """How the likelihood is maximised: as a polynomial in one unknown, by the iterative EM algorithm, or directly by
    Newton's method. The default is the first of these that suits the net."""
    starts: Annotated[int, integer_within(1, 1000)] = 8
    """How many searches to make: one from `start`, and the others from random points."""
    confidence: Confidence = 0.95
    """The confidence level of all intervals."""
    pooled: StrictBool = True
    """Whether the units share the unknowns. If not, each is fitted on its own, and the result's variables gain the
    dimension `unit`."""
    origin: Annotated[object, written_as("date", "number", "object")] = Field(None, exclude=True)
    """Time zero, when the net was in its initial marking, or a table with one for each unit. It is required with dates
    or clock times, and is otherwise 0."""
    resolution: NotNegative | None = None
    """The step to which the times were rounded or cut; 0 means that they are exact. By default the times show it."""
    histograms: StrictBool | None = None
    """Whether to compute the distribution of the number of events for each cause and symbol. By default that is done
    unless a log has more than 100,000 events."""
    prune: Annotated[float, within(0, 0.001)] = DEFAULT_PRUNE
    """A proxel (a marking with the transitions' ages) that has less than this share of an event's probability is
    dropped."""
    most_proxels: Annotated[int, integer_within(1000, 5 * 10**8)] = MAX_PROXELS
    """A pass over the logs that creates more proxels than this is stopped. Each needs about 80 bytes on each core."""

    @cached_property
    def net(self) -> Net:
        return self.build_net(self.start, "start")

    @cached_property
    def events(self) -> EventTable:
        """The events of all the logs. With a stand-in for the logs, this simulates them."""
        if isinstance(logs := self.data.source, SimulatedLogs):
            return events_from_trace(logs.load(), logs.name)
        return events_from_table(self.table(["time", "symbol"], ["unit"]), self.origin, self.time_unit, self.resolution)

    @property
    def awaits_logs(self) -> bool:
        """Whether the logs come from a step that has yet to run."""
        return isinstance(self.data.source, SimulatedLogs) and self.data.source.is_stand_in

    def check(self) -> None:
        super().check()
        for key, example in NET_EXAMPLES.items():
            if not getattr(self, key):
                raise InputError(f"is missing. Add it, such as {key} = {example}.", key)
        self._check_unknowns()
        if self.net.timing_unknowns and self.method == "iterative":
            problem = f'"iterative" estimates probabilities only, but a delay uses {self.net.timing_unknowns[0]}.'
            raise InputError(f'{problem} Use "direct".', "method")
        table_keys = [key for key in _TABLE_KEYS if key in self.model_fields_set]
        if table_keys and isinstance(self.data.source, SimulatedLogs):
            raise InputError("is for reading a table, but these logs are simulated. Remove it.", table_keys[0])
        if not self.awaits_logs:
            _ = self.events

    def _check_unknowns(self) -> None:
        refuse_held_starts(self.start, self.parameters)
        if len(self.start) > MAX_UNKNOWNS:
            raise InputError(f"has {len(self.start):,} unknowns, and the limit is {MAX_UNKNOWNS}.", "start")
        for name, (low, high) in self.bounds.items():
            if name not in self.start:
                raise InputError(f"is not in start. {suggest(name, self.start)}", "bounds", name)
            if not low <= self.start[name] <= high:
                raise InputError(f"{self.start[name]:g} is outside its bounds, {low:g} to {high:g}.", "start", name)

    def settings(self, *, defaults: bool = True) -> Settings:
        settings = super().settings(defaults=defaults)
        if self.awaits_logs:  # the step's settings hold the reference
            return settings
        events = self.events
        units = np.repeat(np.array(events.units or [""], object), np.diff(events.starts))
        rounding = np.full(len(units), events.resolution)
        return settings | {"data": data_digest(events.times, events.symbols, units, rounding, events.row_positions)}
