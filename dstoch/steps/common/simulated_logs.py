"""The logs of a `hidden-trace` step as another step's data: `data = { from = "STEP" }`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import xarray as xr

from dstoch.steps.contract import StepSpec
from dstoch.steps.refs import Ref


@dataclass(frozen=True, eq=False)
class SimulatedLogs:
    """The result of a `hidden-trace` step. A stand-in holds a function that simulates it, for `dstoch check`."""

    trace: xr.Dataset | Callable[[], xr.Dataset]
    name: str = "The trace"  # for messages

    @property
    def is_stand_in(self) -> bool:
        return callable(self.trace)

    def load(self) -> xr.Dataset:
        return self.trace if isinstance(self.trace, xr.Dataset) else self.trace()


class LogsRef(Ref[SimulatedLogs]):
    """The logs of a `hidden-trace` step, and also its net unless this step has its own."""

    wants = SimulatedLogs
    what = "gives no logs. Simulated logs come from a hidden-trace step"
    borrows = ("places", "transitions")

    def take(self, logs: SimulatedLogs, spec: StepSpec) -> SimulatedLogs:
        return replace(logs, name=f'step "{self.step}"')
