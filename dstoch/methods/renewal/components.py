"""How a component behaves over time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from dstoch.core.arrays import Floats
from dstoch.core.distributions import Distribution, Fixed

FOREVER = Fixed(math.inf)


class PeriodicTests(NamedTuple):
    first: float
    interval: float


@dataclass(frozen=True)
class ComponentProcess:
    """Fails and is repaired in turn. With `tests`, a failure is hidden until the next one, and only then repaired.

    Only a unit whose laws are exponential, or FOREVER, may start failed or have tests. One with tests may also have a
    repair that takes no time.
    """

    life: Distribution
    repair: Distribution
    starts_failed: float = 0.0  # the chance of that
    tests: PeriodicTests | None = None
    priority: float = math.inf  # the lowest is served first
    needs_crew: bool = True

    @property
    def distributions(self) -> tuple[Distribution, Distribution]:
        return self.life, self.repair

    @property
    def is_constant(self) -> bool:
        return self.distributions == (FOREVER, FOREVER)


@dataclass(frozen=True)
class ProbabilityCurve:
    """A chance of being failed at each time, with no process behind it: nothing says how often it fails."""

    at: Callable[[Floats], Floats]
