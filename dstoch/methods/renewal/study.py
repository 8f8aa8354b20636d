"""A system, its components' laws and a grid of times, made ready for the kernel."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats, Ints
from dstoch.core.batches import split_into_batches
from dstoch.core.distributions import Distribution, Fixed
from dstoch.core.inversion import InverseTable, tabulate
from dstoch.core.streams import stream_key
from dstoch.methods.renewal import general_kernel, small_kernel
from dstoch.methods.renewal.components import ComponentProcess
from dstoch.methods.renewal.curves import CurveLayout
from dstoch.methods.renewal.histories import Schedule, suits
from dstoch.methods.renewal.tallies import Totals, tallies
from dstoch.structure.criticality import MAX_LOOKED_UP
from dstoch.structure.system import CompiledStructure

_TICK_DIGITS = 14
_BLOCK_NS = 10**8
_LONGEST_BLOCK = 2**16
_GUIDE_CELLS = 32  # for each interval


@dataclass(frozen=True)
class AvailabilityStudy:
    """`units` follows the system's names. `times` runs from 0 to the horizon. `curves` is the number a component."""

    system: CompiledStructure
    components: Sequence[ComponentProcess]
    times: Floats
    curves: int
    seed: int
    crews: int | None = None
    paired_length: int = 0  # of the blocks, where batches must line up with another study's

    @cached_property
    def distributions(self) -> list[tuple[Distribution, Distribution]]:
        return [unit.distributions for unit in self.components]

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    @property
    def layout(self) -> CurveLayout:
        return CurveLayout(len(self.times), len(self.distributions), self.curves)

    @property
    def is_deterministic(self) -> bool:
        certain = all(unit.starts_failed in (0, 1) for unit in self.components)
        return certain and all(isinstance(law, Fixed) for pair in self.distributions for law in pair)

    @cached_property
    def is_plain(self) -> bool:
        """Say whether the system is coherent, and each component starts new and is repaired at once."""
        return self.system.is_coherent and self._renews_freely

    @property
    def _renews_freely(self) -> bool:
        return not (self.crews or any(unit.tests or unit.starts_failed for unit in self.components))

    @cached_property
    def tick(self) -> float:
        """A power of ten, so that durations written in decimals add up exactly: 0.1 + 0.2 is the instant 0.3."""
        return float(f"1e{math.ceil(math.log10(self.horizon)) - _TICK_DIGITS}")

    @cached_property
    def grid(self) -> Ints:
        return np.rint(self.times / self.tick).astype(np.int64)

    @cached_property
    def mean_durations(self) -> dict[Distribution, float]:
        """Return each law's mean, with durations cut off at the horizon."""
        return {law: law.mean_up_to(self.horizon) for law in {law for pair in self.distributions for law in pair}}

    @cached_property
    def expected_events(self) -> Floats:
        """Estimate each component's number of failures and repairs on a path."""
        cycles = np.array(
            [self.mean_durations[life] + self.mean_durations[repair] for life, repair in self.distributions]
        )
        return np.asarray(2 / np.maximum(cycles / self.horizon, 1e-200))

    @cached_property
    def inverses(self) -> InverseTable:
        return tabulate([law for pair in self.distributions for law in pair], self.tick, float(self.grid[-1] + 1))

    @property
    def is_large(self) -> bool:
        return len(self.components) > small_kernel.MAX_TABULATED

    @cached_property
    def block_length(self) -> int:
        """Return a power of two, from a rough cost of a path that does not depend on the machine."""
        if self.paired_length:
            return self.paired_length
        if not self.is_large:
            return self._length_at(10 if self.is_plain else 50)
        climb = [0] * len(self.components)  # the most that an event costs on its way up to each module
        for module in self.system.modules:
            is_walked = not module.vote and len(module.inputs) > MAX_LOOKED_UP
            climb.append(
                max((climb[x] for x in module.inputs), default=0) + (10 * len(module.inputs) if is_walked else 5)
            )
        return self._length_at(30 + climb[-1])

    @property
    def unrecorded_block_length(self) -> int:
        """Return the length in a result that does not record it, which comes from the first release."""
        return self._length_at(10 * len(self.components)) if self.is_large and self.is_plain else self.block_length

    def _length_at(self, an_event: int) -> int:
        nanoseconds = self.expected_events.sum() * an_event + 100 * len(self.components) + math.prod(self.layout.shape)
        return 1 << (min(max(int(_BLOCK_NS / nanoseconds), 1), _LONGEST_BLOCK).bit_length() - 1)

    def simulate(self, replications: range) -> dict[str, NDArray[Any]]:
        """Return each path's `downtime`, and the block's sums of the curves in the form that `BATCHED` takes."""
        plan, laws = _copied(self._schedule), _copied(self.inverses)  # Dask may deliver them read-only
        run, work = self._kernel(plan, laws), tallies(self.layout)
        batches, length = split_into_batches(replications, self.block_length), work.curves.size
        totals = Totals(np.full(length, np.nan), np.zeros(length), np.zeros(length))
        sums, downtime = np.zeros((len(batches), length)), np.empty(len(replications))
        for row, batch in enumerate(batches):
            numbers, ticks = np.arange(batch.start, batch.stop, batch.step), np.empty(len(batch))
            run(work, numbers, totals, sums[row], ticks)
            downtime[numbers - replications.start] = ticks / self.grid[-1] * self.horizon
        shift = totals.deviations / len(replications)
        return {
            "downtime": downtime,
            "mean": totals.first + shift,
            "m2": np.maximum(totals.squares - totals.deviations * shift, 0),
            "sizes": np.array([len(batch) for batch in batches]),
            "sums": sums,
        }

    def _kernel(self, plan: Schedule, laws: InverseTable) -> Callable[..., None]:
        if self.is_plain and not self.is_large and not self.system.oversized_module:
            small = small_kernel.small_system(self.system.truth_table, criticality=self.curves > 0)
            return partial(small_kernel.simulate_batch, plan, laws, small)
        return partial(general_kernel.simulate_batch, plan, laws, _copied(self._plant))

    @cached_property
    def _plant(self) -> general_kernel.KernelState:
        merged = self._renews_freely and suits(self.expected_events)
        return general_kernel.plant(
            self.system, self.components, self.crews, self.tick, criticality=self.curves > 0, merged=merged
        )

    @cached_property
    def _schedule(self) -> Schedule:
        # A stream belongs to a name, so changing, adding or removing one component leaves the others' histories alone.
        keys = np.array([stream_key(self.seed, f"component {name}") for name in self.system.names])
        shift = int(self.grid[-1] // (_GUIDE_CELLS * len(self.grid))).bit_length()
        guide = np.searchsorted(self.grid, np.arange(((self.grid[-1] + 1) >> shift) + 1) << shift).astype(np.uint32)
        return Schedule(
            keys, self.expected_events / 2 / self.grid[-1], np.append(self.grid, 2**62), guide, shift, self.curves
        )


def _copied(part: Any) -> Any:
    """Copy the arrays in nested named tuples, many times faster than `deepcopy`."""
    if isinstance(part, tuple):
        return type(part)(*map(_copied, part))
    return part.copy() if isinstance(part, np.ndarray) else part
