"""Estimate the time and storage that a step needs, from a short trial."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from dstoch.core.statistic import Statistic
from dstoch.engine.blocks import Arrays, Blocks, R, T
from dstoch.engine.encoding import encode_chunk, pack

_TRIAL_S = 0.1


@dataclass
class Estimate:
    blocks: Blocks[Any]
    core_seconds: float
    stored_bytes: float


class TrialWork:
    """Implements `Work` on part of one block, and scales up its cost. The statistics that it returns mean nothing."""

    def __init__(self) -> None:
        self.estimates: dict[str, Estimate] = {}
        self._samples: dict[str, Arrays] = {}

    def reduce(self, blocks: Blocks[R]) -> R:
        items, rows = blocks.items((len(blocks) - 1) // 2), 2
        blocks.compute(items[:1])  # compiles
        while True:
            started = time.perf_counter()
            arrays = blocks.compute(items[:rows])
            summary = blocks.statistic.summarise(arrays)
            chunks = [encode_chunk(np.asarray(arrays[name], kept.dtype)) for name, kept in blocks.kept.items()]
            seconds = time.perf_counter() - started
            if seconds >= _TRIAL_S or rows >= len(items):
                break
            rows *= 4
        scale = blocks.count / len(items[:rows])
        stored = sum(map(len, chunks)) * scale + len(pack(summary)) * len(blocks)
        self.estimates[blocks.dim] = Estimate(blocks, seconds * scale, stored)
        self._samples[blocks.dim] = arrays
        return blocks.statistic.finish(summary)

    def rescan(self, blocks: Blocks[Any], statistic: Statistic[T]) -> T:
        rows, sample = len(blocks.items(0)), self._samples[blocks.dim]
        whole_block = {name: np.resize(sample[name], blocks.shape(name, rows)) for name in blocks.kept}
        started = time.perf_counter()
        summary = statistic.summarise(whole_block)
        self.estimates[blocks.dim].core_seconds += (time.perf_counter() - started) * blocks.count / rows
        return statistic.finish(summary)
