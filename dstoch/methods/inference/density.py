"""How one reading's density is estimated from simulated values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.core.output import Output


@dataclass(frozen=True)
class Kernel:
    """Gives each simulated value a weight at one reading. The density is the mean weight (section 2.2 of the paper).

    A count has lumps of probability at the ends of its range, such as the runs in which nothing corroded. With
    `inside`, those runs get no weight, so that a lump is not smeared over its neighbours.
    With `counting`, only runs that equal the reading have weight.
    """

    output: Output
    reading: float
    bandwidth: float
    inside: bool = False
    counting: bool = False

    def log_weights(self, values: Floats) -> Floats:
        if self.counting:
            return np.where(same_count(self.output, values, self.reading), -math.log(self.bandwidth), -np.inf)
        u = (values - self.reading) / self.bandwidth
        log_weights = -0.5 * u * u - math.log(self.bandwidth * math.sqrt(2 * math.pi))
        if not self.inside:
            return log_weights
        return np.where(at_an_end(self.output, values), -np.inf, log_weights)

    def as_count(self) -> "Kernel":
        """Return the box kernel that is one step wide."""
        return replace(self, bandwidth=self.output.step, inside=False, counting=True)


def same_count(output: Output, values: Floats | float, other: float) -> Bools:
    """Say which values round to the same count as `other`."""
    return np.asarray(np.rint(np.divide(values, output.step)) == np.rint(other / output.step))


def at_an_end(output: Output, values: Floats | float) -> Bools:
    """Say which values of a count round to the least or the greatest that it can be."""
    if not output.step:
        return np.zeros(np.shape(values), bool)
    return same_count(output, values, output.low) | same_count(output, values, output.high)
