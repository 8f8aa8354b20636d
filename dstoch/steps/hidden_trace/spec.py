"""The keys of a `hidden-trace` step."""

from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from dstoch.core.errors import InputError
from dstoch.inputs.values import IN_TIME, MAX_TIME, NotNegative, integer_within, within
from dstoch.methods.hidden.net import Net
from dstoch.steps.common.fits import AnyDistribution
from dstoch.steps.common.petri_net import NetSpec
from dstoch.steps.contract import MORE_REPLICATIONS

MAX_LOGS = 100_000


class HiddenTraceSpec(NetSpec):
    """Simulates logs of a Petri net, with the true cause of each event."""

    extendable_keys = MORE_REPLICATIONS

    horizon: Annotated[float, within(0, MAX_TIME, exclusive=True), IN_TIME] = Field(examples=["50_000"])
    """The length of time that each log covers."""
    replications: Annotated[int, integer_within(1, MAX_LOGS)] = 1
    """How many logs to simulate. Each may have an equal share of 20,000,000 events."""
    vary: dict[str, AnyDistribution] = Field(default_factory=dict)
    """The parameters that each log draws anew, with their distributions."""
    resolution: NotNegative = 0.0
    """The step to which the times are rounded. With 0 they are exact."""

    @cached_property
    def medians(self) -> dict[str, float]:
        """The median of each parameter that varies."""
        return {name: float(each.time_at_hazard(np.log([2.0]))[0]) for name, each in self.vary.items()}

    @cached_property
    def net(self) -> Net:
        return self.build_net(self.medians, "vary")

    def check(self) -> None:
        super().check()
        _ = self.net
        if 0 < self.resolution < self.horizon * 1e-15:
            raise InputError("is finer than the times themselves. Leave it out for exact times.", "resolution")
