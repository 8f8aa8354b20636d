"""This module lists the curves that are measured on a simulated path, and their places in one flat vector.

The simulation estimates the mean of that vector. Equations are those of Huseby et al. (2010).
"""

from enum import IntEnum
from typing import NamedTuple

from dstoch.core.arrays import Floats


class SystemCurve(IntEnum):
    """These are the system's curves. Each has a value at every time of the grid.

    One that ends in _INTERVAL is a mean over an interval, and stands at the interval's end.
    """

    DOWN = 0  # equation 11
    DOWN_INTERVAL = 1  # equation 13
    FAILURES = 2
    HAS_FAILED = 3


class ComponentCurve(IntEnum):
    """These are each component's curves. A study that wants fewer measures has only the first few."""

    CRITICAL = 0  # Birnbaum importance, equation 12
    CRITICAL_INTERVAL = 1  # equation 14
    FAILURES = 2  # its own failures so far, equation 22
    FAILURES_INTERVAL = 3  # equation 23
    CAUSED = 4  # the system failures that it has caused, equation 21
    DOWN = 5
    DOWN_INTERVAL = 6
    WEIGHT = 7  # three curves: the weights of Natvig's standard, dual and extended measures, equation 33
    WEIGHT_INTERVAL = 10  # three curves likewise, equation 34


WITHOUT_NATVIG, WITH_CREWS, WITH_NATVIG = 7, 8, 13  # the number of curves for each component
DOWN_AND_CRITICAL = 7  # the last curve of a study with crews, which has no weights; it is an interval's mean
SYSTEM_CURVES = len(SystemCurve)

# What a path tallies for each component in each interval, indexed by the kind of event, plus FICTIVE for a fictive one.
# An area adds up the time from each event to the interval's end. CAUSED adds up the changes in the system being down.
COUNT, AREA, CAUSED, TALLIES = 0, 4, 8, 10
FICTIVE = 2


class CurveLayout(NamedTuple):
    """This is the layout of a path's vector.

    It has a row for each time: the system's curves, and then each curve of all the components.
    """

    times: int
    components: int
    curves: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.times, SYSTEM_CURVES + self.curves * self.components

    def of_system(self, vector: Floats) -> Floats:
        """Return a view with the dimensions (curve, time)."""
        return vector.reshape(self.shape)[:, :SYSTEM_CURVES].T

    def of_components(self, vector: Floats) -> Floats:
        """Return a view with the dimensions (curve, component, time)."""
        rows = vector.reshape(self.shape)[:, SYSTEM_CURVES:]
        return rows.reshape(self.times, self.curves, self.components).transpose(1, 2, 0)
