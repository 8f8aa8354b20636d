"""A system, its components' laws and a grid of times, made ready for the kernel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.batches import batches_of
from dstoch.core.distributions import Distribution, Fixed
from dstoch.core.inversion import Inverses, tabulate
from dstoch.core.streams import stream_key
from dstoch.repairable import kernel
from dstoch.repairable.criticality import MOST_TABULATED, evaluator
from dstoch.repairable.curves import Layout
from dstoch.repairable.diagram import Diagram
from dstoch.repairable.histories import Schedule, histories

_TICK_DIGITS = 14
_BLOCK_NS = 10**8
_LONGEST_BLOCK = 2**16
_GUIDE_CELLS = 32  # for each interval


class Laws(NamedTuple):
    life: Distribution
    repair: Distribution


@dataclass(frozen=True)
class Study:
    """`laws` follows the diagram's names. `times` runs from 0 to the horizon. `curves` is the number a component."""

    diagram: Diagram
    laws: Sequence[Laws]
    times: NDArray[np.float64]
    curves: int
    seed: int

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @property
    def layout(self) -> Layout:
        return Layout(len(self.times), len(self.laws), self.curves)

    @property
    def is_deterministic(self) -> bool:
        return all(isinstance(law, Fixed) for pair in self.laws for law in pair)

    @cached_property
    def tick(self) -> float:
        """A power of ten, so that durations written in decimals add up exactly: 0.1 + 0.2 is the instant 0.3."""
        return float(f"1e{math.ceil(math.log10(self.horizon)) - _TICK_DIGITS}")

    @cached_property
    def grid(self) -> NDArray[np.int64]:
        return np.rint(self.times / self.tick).astype(np.int64)

    @cached_property
    def means(self) -> dict[Distribution, float]:
        """Return each law's mean, with durations cut off at the horizon."""
        return {law: law.mean_up_to(self.horizon) for law in {law for pair in self.laws for law in pair}}

    @cached_property
    def events(self) -> NDArray[np.float64]:
        """Estimate each component's number of failures and repairs on a path."""
        cycles = np.array([self.means[life] + self.means[repair] for life, repair in self.laws])
        return np.asarray(2 / np.maximum(cycles / self.horizon, 1e-200))

    @cached_property
    def inverses(self) -> Inverses:
        return tabulate([law for pair in self.laws for law in pair], self.tick, float(self.grid[-1] + 1))

    @cached_property
    def block_length(self) -> int:
        """Return a power of two, from a rough cost of a path that does not depend on the machine."""
        n = len(self.laws)
        an_event = 10 if n <= MOST_TABULATED else 10 * n
        nanoseconds = self.events.sum() * an_event + 100 * n + math.prod(self.layout.shape)
        return 1 << (min(max(int(_BLOCK_NS / nanoseconds), 1), _LONGEST_BLOCK).bit_length() - 1)

    def simulate(self, replications: range) -> dict[str, NDArray[Any]]:
        """Return each path's `downtime`, and the block's sums of the curves in the form that `BATCHED` takes."""
        plan, laws = self._schedule(), Inverses._make(map(np.copy, self.inverses))  # Dask may deliver them read-only
        system = evaluator(self.diagram, criticality=self.curves > 0)
        work = kernel.scratch(len(self.laws), system.flags.shape[1], self.layout.shape)
        own = histories(len(self.laws))
        batches, length = batches_of(replications, self.block_length), work.curves.size
        totals = kernel.Totals(np.full(length, np.nan), np.zeros(length), np.zeros(length))
        sums, downtime = np.zeros((len(batches), length)), np.empty(len(replications))
        for row, batch in enumerate(batches):
            numbers, ticks = np.arange(batch.start, batch.stop, batch.step), np.empty(len(batch))
            kernel.simulate_batch(plan, laws, system, own, work, numbers, totals, sums[row], ticks)
            downtime[numbers - replications.start] = ticks / self.grid[-1] * self.horizon
        shift = totals.deviations / len(replications)
        return {
            "downtime": downtime,
            "mean": totals.first + shift,
            "m2": np.maximum(totals.squares - totals.deviations * shift, 0),
            "sizes": np.array([len(batch) for batch in batches]),
            "sums": sums,
        }

    def _schedule(self) -> Schedule:
        # A stream belongs to a name, so changing, adding or removing one component leaves the others' histories alone.
        keys = np.array([stream_key(self.seed, f"component {name}") for name in self.diagram.names])
        shift = int(self.grid[-1] // (_GUIDE_CELLS * len(self.grid))).bit_length()
        guide = np.searchsorted(self.grid, np.arange(((self.grid[-1] + 1) >> shift) + 1) << shift).astype(np.uint32)
        return Schedule(keys, self.events / 2 / self.grid[-1], np.append(self.grid, 2**62), guide, shift, self.curves)
