"""What is measured on one path, and where it lies in the flat vector whose mean is estimated."""

from dataclasses import dataclass
from enum import IntEnum

from dstoch.core.arrays import Floats


class SystemCurve(IntEnum):
    """A value at each time of the grid. One that belongs to an interval stands at the interval's end."""

    DOWN = 0  # (11)
    DOWN_INTERVAL = 1  # (13)
    FAILURES = 2
    HAS_FAILED = 3


class ComponentCurve(IntEnum):
    """The same for each component. A study that wants fewer measures has only the first few."""

    CRITICAL = 0  # (12)
    CRITICAL_INTERVAL = 1  # (14)
    FAILURES = 2  # (22)
    FAILURES_INTERVAL = 3  # (23)
    CAUSED = 4  # (21)
    DOWN = 5
    DOWN_INTERVAL = 6
    WEIGHT = 7  # (33), for the standard, dual and extended measures
    WEIGHT_INTERVAL = 10  # (34), likewise


WITHOUT_NATVIG, WITH_CREWS, WITH_NATVIG = 7, 8, 13  # curves a component
DOWN_AND_CRITICAL = 7  # the last curve of a study with crews, which has no weights; it is an interval's mean
SYSTEM_CURVES = len(SystemCurve)

# What a path tallies for each component in each interval, indexed by the kind of event, plus FICTIVE for a fictive one.
# An area adds up the time from each event to the interval's end. CAUSED adds up the changes in the system being down.
COUNT, AREA, CAUSED, TALLIES = 0, 4, 8, 10
FICTIVE = 2


@dataclass(frozen=True)
class CurveLayout:
    """The vector has a row for each time: the system's curves, then each curve of all the components."""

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
