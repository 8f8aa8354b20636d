"""This module describes how a component behaves over time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution, Fixed

FOREVER = Fixed(math.inf)  # a life or a repair that never ends


class PeriodicTests(NamedTuple):
    """A component is tested at the time `first`, and then after every `interval`."""

    first: float
    interval: float


@dataclass(frozen=True)
class ComponentProcess:
    """A component process fails and is repaired in turn, to as good as new: an alternating renewal process.

    With `tests`, a failure is hidden until the next test, and only then repaired. Only a component whose distributions
    are exponential, or FOREVER, may start failed or have tests. One with tests may also have a repair that takes no
    time.
    """

    life: Distribution
    repair: Distribution
    starts_failed: float = 0.0  # the probability of being down at time 0
    tests: PeriodicTests | None = None
    priority: float = math.inf  # the lowest is served first
    needs_crew: bool = True

    @property
    def distributions(self) -> tuple[Distribution, Distribution]:
        return self.life, self.repair

    @property
    def is_constant(self) -> bool:
        """Say whether the component stays for ever in the state in which it starts."""
        return self.distributions == (FOREVER, FOREVER)


@dataclass(frozen=True)
class ProbabilityCurve:
    """This is a component's unavailability as a function of time, with no process behind it.

    It does not say how often the component fails, so it cannot be simulated.
    """

    at: Callable[[Floats], Floats]
