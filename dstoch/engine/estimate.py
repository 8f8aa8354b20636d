"""Estimate the time and storage that blocks need, from a short trial."""

import time
from typing import Any, NamedTuple

import numpy as np

from dstoch.engine.blocks import Blocks
from dstoch.engine.encoding import encode_chunk, pack

_TRIAL_S = 0.1


class Estimate(NamedTuple):
    core_seconds: float
    stored_bytes: float


def estimate(blocks: Blocks[Any]) -> Estimate:
    """Compute ever more of the first block until that takes long enough to time, and scale up."""
    blocks.compute(range(1))  # compiles
    rows, most = 1, len(blocks.items(0))
    while True:
        started = time.perf_counter()
        arrays = blocks.compute(range(rows))
        summary = pack(blocks.statistic.summarise(arrays))
        chunks = [encode_chunk(np.asarray(arrays[name], kept.dtype)) for name, kept in blocks.kept.items()]
        seconds = time.perf_counter() - started
        if seconds >= _TRIAL_S or rows == most:
            scale = blocks.count / rows
            return Estimate(seconds * scale, sum(map(len, chunks)) * scale + len(summary) * len(blocks))
        rows = min(4 * rows, most)
