"""This module prepares a system for simulation, chooses its kernel, and simulates blocks of replications."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar, cast

import numpy as np

from dstoch.core.arrays import Floats, Ints
from dstoch.core.batches import split_into_batches
from dstoch.core.distributions import Distribution, Fixed
from dstoch.core.inversion import InverseTable, tabulate
from dstoch.core.streams import stream_key
from dstoch.methods.renewal import general_kernel, small_kernel
from dstoch.methods.renewal.components import ComponentProcess
from dstoch.methods.renewal.curves import CurveLayout
from dstoch.methods.renewal.histories import PathSetup, merging_pays
from dstoch.methods.renewal.tallies import PathTotals, allocate_tallies
from dstoch.structure.criticality import MAX_TABLE_INPUTS, build_clocks
from dstoch.structure.system import CompiledStructure

_TICK_DIGITS = 14
_BLOCK_NS, _MAX_BLOCK_LENGTH = 10**8, 2**16
_GUIDE_CELLS = 32  # for each interval
_T = TypeVar("_T")


@dataclass(frozen=True)
class AvailabilityStudy:
    """A study is a system, its components' processes and a grid of times, ready to be simulated.

    `components` follows the order of the system's names. `times` runs from 0 to the horizon. `curves` is the number of
    curves measured for each component.
    """

    system: CompiledStructure
    components: Sequence[ComponentProcess]
    times: Floats
    curves: int
    seed: int
    crews: int | None = None
    paired_length: int = 0  # of the blocks, where batches must line up with another study's

    @cached_property
    def distributions(self) -> list[tuple[Distribution, Distribution]]:
        return [component.distributions for component in self.components]

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @property
    def layout(self) -> CurveLayout:
        return CurveLayout(len(self.times), len(self.distributions), self.curves)

    @property
    def is_deterministic(self) -> bool:
        """Say whether nothing is random, so that every path is the same."""
        certain = all(component.starts_failed in (0, 1) for component in self.components)
        return certain and all(isinstance(d, Fixed) for pair in self.distributions for d in pair)

    @cached_property
    def is_simple(self) -> bool:
        """Say whether the system is coherent, and each component starts new and is repaired at once."""
        return self.system.is_coherent and self._renews_freely

    @property
    def _renews_freely(self) -> bool:
        return not (self.crews or any(component.tests or component.starts_failed for component in self.components))

    @cached_property
    def tick(self) -> float:
        """Return the clock's unit of time.

        It is a power of ten, so that durations written in decimals add up exactly: 0.1 + 0.2 is the instant 0.3.
        """
        return float(f"1e{math.ceil(math.log10(self.horizon)) - _TICK_DIGITS}")

    @cached_property
    def grid(self) -> Ints:
        """Return the times in ticks."""
        return np.rint(self.times / self.tick).astype(np.int64)

    @cached_property
    def mean_durations(self) -> dict[Distribution, float]:
        """Return each distribution's mean, with durations cut off at the horizon."""
        return {d: d.mean_up_to(self.horizon) for d in set().union(*self.distributions)}

    @cached_property
    def expected_events(self) -> Floats:
        """Estimate each component's number of failures and repairs on a path."""
        cycles = np.array([self.mean_durations[c.life] + self.mean_durations[c.repair] for c in self.components])
        return np.asarray(2 / np.maximum(cycles / self.horizon, 1e-200))

    @cached_property
    def inverses(self) -> InverseTable:
        """Return the table from which lives and repairs are drawn, in ticks."""
        return tabulate([d for pair in self.distributions for d in pair], self.tick, float(self.grid[-1] + 1))

    @property
    def is_large(self) -> bool:
        return len(self.components) > small_kernel.MAX_TABULATED

    @cached_property
    def block_length(self) -> int:
        """Return the number of replications in a block.

        It comes from a rough cost of a path that does not depend on the machine. Stores depend on its constants.
        """
        if self.paired_length:
            return self.paired_length
        if not self.is_large:
            return self._length_at(10 if self.is_simple else 50)
        cost = [0] * len(self.components)  # the most that an event costs on its way up to each module
        for module in self.system.modules:
            is_walked = not module.vote and len(module.inputs) > MAX_TABLE_INPUTS
            own_cost = 10 * len(module.inputs) if is_walked else 5
            cost.append(max((cost[x] for x in module.inputs), default=0) + own_cost)
        return self._length_at(30 + cost[-1])

    @property
    def unrecorded_block_length(self) -> int:
        """Return the block length of a result from the first release, which did not record it."""
        return self._length_at(10 * len(self.components)) if self.is_large and self.is_simple else self.block_length

    def _length_at(self, event_ns: int) -> int:
        """Return the power of two of paths that fit in a block, if an event takes `event_ns` nanoseconds."""
        nanoseconds = self.expected_events.sum() * event_ns + 100 * len(self.components) + math.prod(self.layout.shape)
        return 1 << (min(max(int(_BLOCK_NS / nanoseconds), 1), _MAX_BLOCK_LENGTH).bit_length() - 1)

    def simulate(self, replications: range) -> dict[str, Floats | Ints]:
        """Return each path's `downtime`, and the block's sums of the curves in the form that `BATCHED` takes."""
        setup, inverses = _copy_arrays(self._setup), _copy_arrays(self.inverses)  # Dask may deliver them read-only
        run, tallies = self._choose_kernel(setup, inverses), allocate_tallies(self.layout)
        batches, length = split_into_batches(replications, self.block_length), tallies.curves.size
        totals = PathTotals(np.full(length, np.nan), np.zeros(length), np.zeros(length))
        sums, downtime = np.zeros((len(batches), length)), np.empty(len(replications))
        for row, batch in enumerate(batches):
            numbers, ticks = np.arange(batch.start, batch.stop, batch.step), np.empty(len(batch))
            run(tallies, numbers, totals, sums[row], ticks)
            downtime[numbers - replications.start] = ticks / self.grid[-1] * self.horizon
        shift = totals.deviations / len(replications)
        return {
            "downtime": downtime,
            "mean": totals.first + shift,
            "m2": np.maximum(totals.squares - totals.deviations * shift, 0),
            "sizes": np.array([len(batch) for batch in batches]),
            "sums": sums,
        }

    def _choose_kernel(self, setup: PathSetup, inverses: InverseTable) -> Callable[..., None]:
        """Return the kernel with its first arguments bound: the small one where it applies."""
        if self.is_simple and not self.is_large and not self.system.oversized_module:
            small = small_kernel.build_state_table(self.system.truth_table, criticality=self.curves > 0)
            return partial(small_kernel.simulate_batch, setup, inverses, small)
        return partial(general_kernel.simulate_batch, setup, inverses, _copy_arrays(self._kernel_state))

    @cached_property
    def _kernel_state(self) -> general_kernel.KernelState:
        merged = self._renews_freely and merging_pays(self.expected_events)
        clocks = build_clocks(self.system, criticality=self.curves > 0, grouped=not self.crews)
        return general_kernel.build_state(clocks, self.components, self.crews, self.tick, merged=merged)

    @cached_property
    def _setup(self) -> PathSetup:
        # A stream belongs to a name, so changing, adding or removing one component leaves the others' histories alone.
        keys = np.array([stream_key(self.seed, f"component {name}") for name in self.system.names])
        shift = int(self.grid[-1] // (_GUIDE_CELLS * len(self.grid))).bit_length()
        guide = np.searchsorted(self.grid, np.arange(((self.grid[-1] + 1) >> shift) + 1) << shift).astype(np.uint32)
        cycle_rates = self.expected_events / 2 / self.grid[-1]
        return PathSetup(keys, cycle_rates, np.append(self.grid, 2**62), guide, shift, self.curves)


def _copy_arrays(part: _T) -> _T:
    """Copy the arrays in nested named tuples, many times faster than `deepcopy`."""
    if isinstance(part, tuple):
        return type(part)(*map(_copy_arrays, part))
    return cast(_T, part.copy()) if isinstance(part, np.ndarray) else part
