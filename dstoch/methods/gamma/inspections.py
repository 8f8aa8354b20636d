"""Readings of several units, as the increments between them."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dstoch.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Increments:
    """The rises in level between successive readings: by `size`, from time `start` to time `end`.

    A `resolution` of 0 means exact readings. Where `from_new`, the rise is from a level of 0 at time 0, which has no
    error of the gauge.
    """

    start: Floats
    end: Floats
    size: Floats
    from_new: Bools
    resolution: float = 0.0

    def __len__(self) -> int:
        return len(self.size)

    def thinned(self, most: int) -> Self:
        """Return a subsample of at most `most`, spread by the golden ratio so that no schedule is in step with it."""
        if len(self) <= most:
            return self
        rows = np.unique((np.arange(most) * 0.6180339887498949 % 1 * len(self)).astype(int))
        return type(self)(self.start[rows], self.end[rows], self.size[rows], self.from_new[rows], self.resolution)


class InspectionReadings(NamedTuple):
    """All readings, in order of unit and then of time. A unit is given by its index among the names."""

    unit: Ints
    time: Floats
    level: Floats


@dataclass(frozen=True, eq=False)
class Inspections:
    """The increments of all units, and where each unit began and was last seen."""

    readings: InspectionReadings
    increments: Increments
    units: list[str]
    first_level: Floats
    last_level: Floats
    last_time: Floats

    @property
    def read_at_start(self) -> Bools:
        """Whether each unit has a reading at time 0."""
        return np.isin(np.arange(len(self.units)), self.readings.unit[self.readings.time == 0])
