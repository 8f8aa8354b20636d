"""Paths of a process, from any sampler of its increments."""

from typing import Protocol

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.streams import stream_key

_DRAWS_A_CALL = 2**24
_MAX_AT_ONCE = 2048  # so that a sampler's rows stay in the processor's cache


class Sampler(Protocol):
    @property
    def draws(self) -> float:
        """About how many variates a path costs."""

    def increments(self, key: np.uint64, first: int, count: int) -> Floats:
        """Return an array of (process, range of time, replication)."""


def paths(sampler: Sampler, seed: int, replications: range) -> Floats:
    """Return an array of (process, replication, time), for each of the sampler's times but the first."""
    key, length = stream_key(seed, "gamma"), int(np.clip(_DRAWS_A_CALL / sampler.draws, 1, _MAX_AT_ONCE))
    starts = range(replications.start, replications.stop, length)
    levels = np.concatenate([sampler.increments(key, i, min(length, replications.stop - i)) for i in starts], axis=2)
    for span in range(1, levels.shape[1]):
        levels[:, span] += levels[:, span - 1]
    return np.ascontiguousarray(levels.swapaxes(1, 2))
