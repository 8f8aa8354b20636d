"""The `hidden-trace` step: simulated logs of a net, with the true cause of each event."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution
from dstoch.core.errors import InputError, locate_errors, some_of
from dstoch.core.wording import NO_UNIT, format_count
from dstoch.engine.blocks import Blocks, TaskBatch, Work
from dstoch.engine.estimate import TrialWork
from dstoch.inputs.distributions import describe_distribution, read_distribution
from dstoch.inputs.values import MAX_TIME, NotNegative, check_integer, check_number
from dstoch.methods.hidden.net import Net
from dstoch.methods.hidden.region import FeasibleRegion
from dstoch.steps.common.petri_net import NetStep
from dstoch.steps.result import variable_attrs
from dstoch.steps.summary import Metric, Table, swept_keys

MAX_EVENTS = 20_000_000  # in all logs together
MAX_LOGS = 100_000

Law = Annotated[Distribution, PlainValidator(read_distribution), PlainSerializer(describe_distribution)]


def labels(names: Sequence[str]) -> Any:
    return np.array(names, object)


@dataclass(frozen=True)
class _Simulation:
    net: Net
    horizon: float
    seed: int
    most_events: int

    def __call__(self, item: Mapping[str, Any]) -> dict[str, Any]:
        from dstoch.methods.hidden import traces

        point, replication = np.array(item["point"], float), item["replication"]
        return traces.simulate(self.net, point, self.horizon, self.seed, replication, self.most_events)._asdict()


class HiddenTrace(NetStep):
    growing: ClassVar[tuple[str, ...]] = ("replications",)

    kind: Literal["hidden-trace"]
    horizon: Annotated[float, BeforeValidator(partial(check_number, low=0, high=MAX_TIME, exclusive=True))] = Field(
        examples=["50_000"]
    )
    replications: Annotated[int, BeforeValidator(partial(check_integer, low=1, high=MAX_LOGS))] = 1
    vary: dict[str, Law] = Field(default_factory=dict)
    resolution: NotNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._net_and_points()
        if 0 < self.resolution < self.horizon * 1e-15:
            raise InputError("is finer than the times themselves. Leave it out for exact times.", "resolution")
        return self

    def _net_and_points(self) -> tuple[Net, Floats]:
        """Return the net, and each replication's values of the parameters that vary."""
        from dstoch.methods.hidden import traces

        medians = {name: float(law.time_at_hazard(np.log([2.0]))[0]) for name, law in self.vary.items()}
        net, points = self.net(medians, "vary"), np.empty((self.replications, len(self.vary)))
        for column, (name, law) in enumerate(self.vary.items()):
            points[:, column] = law.time_at_hazard(traces.exponentials(self.seed, f"hidden {name}", 0, 0, len(points)))
        region = FeasibleRegion(net, np.array(list(medians.values())), {})
        for replication, point in enumerate(points if self.vary else ()):
            if not region.contains(point):
                drawn = some_of(f"{name} = {value:.4g}" for name, value in net.named(point).items())
                problem = f"replication {replication} draws {drawn}, which makes a probability or a delay invalid."
                raise InputError(f"{problem} Use narrower distributions.", "vary")
        return net, points

    def blocks(self) -> list[Blocks[Any]]:
        return []

    def _wave(self, net: Net, points: Floats) -> TaskBatch:
        simulation = _Simulation(net, self.horizon, self.seed, MAX_EVENTS // self.replications)
        return TaskBatch(
            "log", simulation, [{"replication": i, "point": point.tolist()} for i, point in enumerate(points)]
        )

    def estimate_cost(self, trial: TrialWork) -> None:
        trial.map(self._wave(*self._net_and_points()))

    def compute(self, work: Work) -> xr.Dataset:
        net, points = self._net_and_points()
        logs = work.map(self._wave(net, points))
        times, symbols, causes = (np.concatenate([log[key] for log in logs]) for key in ("times", "symbols", "causes"))
        if not len(times):
            with locate_errors("horizon"):
                raise InputError(f"nothing fires by time {self.horizon:g}. Lengthen it, or check the places' tokens.")
        if self.resolution:
            # Dividing gives 0.3 where multiplying by 0.1 gives 0.30000000000000004.
            steps, fine = np.rint(times / self.resolution), (1 / self.resolution).is_integer()
            times = steps / (1 / self.resolution) if fine else steps * self.resolution
        names, finals = labels([t.name for t in net.transitions]), np.array([log["final"] for log in logs])
        shape = (len(names), len(net.symbols))
        counts = np.bincount(causes * shape[1] + symbols, minlength=shape[0] * shape[1]).reshape(shape)
        variables: dict[str, Any] = {
            "symbol": ("event", labels(net.symbols)[symbols], variable_attrs("symbol that was emitted")),
            "cause": ("event", names[causes], variable_attrs("transition that fired")),
            "firings": (("transition", "emitted"), counts, variable_attrs("events by cause and symbol, in all logs")),
            "final_tokens": (("replication", "place"), finals, variable_attrs("tokens at the horizon")),
        }
        coords: dict[str, Any] = {
            "time": ("event", times, self.time_attrs("time of the event")),
            "transition": ("transition", names, variable_attrs("name of the transition")),
            "emitted": ("emitted", labels(net.symbols), variable_attrs("symbol")),
            "place": ("place", labels(net.places), variable_attrs("name of the place")),
        }
        if self.replications > 1:
            units = np.repeat(np.arange(len(logs)), [len(log["times"]) for log in logs])
            coords["unit"] = ("event", units, variable_attrs("replication to whose log the event belongs"))
        if values := self.parameters | dict(zip(net.unknowns, points.T, strict=True)):
            truth = np.column_stack([np.broadcast_to(value, len(logs)) for value in values.values()])
            variables["truth"] = (("replication", "parameter"), truth, variable_attrs("value of the parameter"))
            coords["parameter"] = ("parameter", labels(list(values)), variable_attrs("name of the parameter"))
        warnings = []
        if stopped := [i for i, marking in enumerate(finals) if not net.enabled(marking)]:
            warnings.append(
                f"{format_count(len(stopped), 'log')} ended before the horizon, because no transition was enabled: the "
                f"first with {net.format_marking(finals[stopped[0]])}."
            )
        attrs = self.result_attrs(warnings, replications=self.replications, resolution=self.resolution)
        return xr.Dataset(variables, coords, attrs)

    @staticmethod
    def headlines(result: xr.Dataset) -> Iterator[Metric]:
        events = result["firings"].sum([dim for dim in result["firings"].dims if dim not in swept_keys(result)])
        yield Metric("number of events", "events", xr.Dataset({"events": events}))

    @staticmethod
    def answers(result: xr.Dataset) -> list[Table]:
        title = f"{format_count(result.sizes['event'], 'event')} in {format_count(result.attrs['replications'], 'log')}"
        pairs = zip(result["transition"].values, result["firings"].values, strict=True)
        rows = [[name, *(f"{count:,}" for count in counts)] for name, counts in pairs]
        return [Table(f"{title}, by true cause", ["transition", *result["emitted"].values], rows)]


def hidden_trace(
    places: Mapping[str, int] | Sequence[Mapping[str, Any]],
    transitions: Mapping[str, Mapping[str, Any]],
    *,
    horizon: float,
    parameters: Mapping[str, float] | None = None,
    replications: int = 1,
    vary: Mapping[str, Any] | None = None,
    resolution: float = 0.0,
    seed: int = 0,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Simulate logs of a Petri net, on this thread. The result has the same bits as the pipeline step's.

    It holds each event's `time`, `symbol` and true `cause`, and `hidden_fit` takes it as its data.
    """
    keys = {key: value for key, value in locals().items() if value is not None}
    return HiddenTrace.read({"kind": "hidden-trace", **keys}).in_memory()
