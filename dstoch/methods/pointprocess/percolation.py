"""The corrosion kernel, which simulates the lattice as first-passage percolation.

Its paths have the same distribution as those of Nicolai and Koning (2006), Algorithm 1.

Each site has a time at which corrosion would start there, and each directed edge an exponential delay. A site corrodes
at its earliest arrival. Delays are keyed by edge and starts by their rank, so a path is monotone in nu and delta and
does not depend on the horizon or on the order of the work.

Arrivals wait in one unsorted queue. A sweep settles those that are due within a window of time and defers the rest.
Inside a window a site may be improved again; the window keeps that rare however much of the lattice corrodes.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64
from numpy.typing import ArrayLike, NDArray

from dstoch.core.arrays import Floats
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.streams import coarse_uniform, random_words, uniform
from dstoch.core.vectormath import LANES, exp, log
from dstoch.methods.pointprocess.factors import TimeChange, start_time

BATCH = 128  # arrivals settled together
STARTS = 16  # starts drawn together
WINDOW = 4.8  # in mean delays, divided by the number of neighbours
SITES_PER_CALL = 2_000_000  # the kernel then returns, so that Python can handle Ctrl-C
FEW_TIMES = 48  # up to this many, comparing a site with every time beats a binary search
HEADROOM = 8 * BATCH + 1  # the most that one batch can add to the queue
QUEUE_FULL = -1
BORDER = -1.0  # earlier than any arrival, so a border cell is never entered

# Sources of randomness.
EARLY_STARTS, LATE_STARTS, STRAIGHT_EDGES, DIAGONAL_EDGES = range(4)


class SiteModel(NamedTuple):
    """The model and its parameters, in the form that the kernel uses."""

    rows: int
    columns: int
    neighbours: int
    log_nu: float
    q: float
    mean_delay: float
    horizon: float
    key: np.uint64
    change: TimeChange


class Workspace(NamedTuple):
    """Scratch arrays. A cell is a site's place in `corroded_at`, where rows are framed by border cells."""

    corroded_at: Floats
    touched: NDArray[np.uint32]  # the cells corroded so far
    queue_cell: NDArray[np.uint32]
    queue_time: Floats
    later_cell: NDArray[np.uint32]  # the next window's queue
    later_time: Floats
    batch_cell: NDArray[np.uint32]
    batch_time: Floats
    uniforms: Floats  # of four edges, for each entry of the batch
    edge_cell: NDArray[np.uint32]  # where the edges that may matter lead
    edge_time: Floats
    edge_uniform: Floats


def workspace(model: SiteModel, queue_length: int) -> Workspace:
    """Allocate scratch arrays for an intact lattice."""
    return Workspace(
        framed(model.rows, model.columns, np.nextafter(model.horizon, np.inf), BORDER),
        np.empty(model.rows * model.columns + 1, np.uint32),
        np.empty(queue_length, np.uint32),
        np.empty(queue_length),
        np.empty(queue_length, np.uint32),
        np.empty(queue_length),
        np.zeros(BATCH + LANES, np.uint32),
        np.zeros(BATCH + LANES),
        np.zeros(4 * BATCH),
        np.zeros(4 * BATCH + LANES, np.uint32),
        np.zeros(4 * BATCH + LANES),
        np.ones(4 * BATCH + LANES),
    )


def framed(rows: int, columns: int, sites: ArrayLike, border: float) -> Floats:
    """Return values by site as values by cell."""
    cells = np.full((rows + 2) * (columns + 1) + 1, border)
    sites_of(rows, columns, cells)[:] = sites
    return cells


def sites_of(rows: int, columns: int, cells: Floats) -> Floats:
    """Return the lattice without its frame, as a view."""
    return cells[1:].reshape(rows + 2, columns + 1)[1:-1, :-1]


@kernel
def count_corroded(
    model: SiteModel, work: Workspace, corroded: int, first: int, times: Floats, out: Floats
) -> tuple[int, int]:
    """Fill rows of `out` with counts at `times`, from replication `first` on.

    The last path stays on the lattice. Return the number of rows filled, and that path's number of corroded sites
    or QUEUE_FULL. The next call takes that number as `corroded`, and clears those sites.
    """
    intact = np.nextafter(model.horizon, np.inf)
    done = effort = 0
    while done < len(out) and effort < SITES_PER_CALL:
        for i in range(corroded):
            work.corroded_at[work.touched[i]] = intact
        corroded = _corrode(model, work, first + done)
        if corroded == QUEUE_FULL:
            break
        _count(work, corroded, times, out[done])
        done += 1
        effort += corroded + len(times)
    return done, corroded


@subroutine
def _corrode(model: SiteModel, work: Workspace, replication: int) -> int:
    """Run one path up to the horizon. Return the number of corroded sites, or QUEUE_FULL."""
    sites = model.rows * model.columns
    room = len(work.queue_cell) - HEADROOM
    width = WINDOW / model.neighbours * model.mean_delay
    corroded = queued = early = late = int64(0)
    clock = 0.0
    drawn_until = earliest = 0.0  # every start before `drawn_until` has been queued
    while (corroded < sites or queued > 0) and earliest <= model.horizon:
        end = min(earliest + width, model.horizon)
        while drawn_until <= end:
            if queued > room:
                return QUEUE_FULL
            if clock < sites:
                clock = _draw_early_starts(model, work, replication, early, clock)
                early += STARTS
                queued, corroded = _queue_starts(model, work, STARTS, queued, corroded)
                drawn_until = work.batch_time[STARTS - 1]
            else:
                count = min(BATCH, sites - late)
                _draw_late_starts(model, work, replication, late, count)
                queued, corroded = _queue_starts(model, work, count, queued, corroded)
                late += count
                drawn_until = np.inf if late == sites else drawn_until
        deferred = int64(0)
        for first in range(0, queued, BATCH):
            # One batch and all that it infects come before the next batch, while their sites are in the cache.
            head, stop, tail = first, min(first + BATCH, queued), queued
            while head < stop:
                if max(tail, deferred) > room:
                    return QUEUE_FULL
                settled, deferred = _settle(work, head, stop, end, deferred)
                for source in range(STRAIGHT_EDGES, STRAIGHT_EDGES + model.neighbours // 4):
                    _draw_edges(model, work, replication, source, settled)
                    candidates = _screen(model, work, source, settled)
                    tail, corroded = _infect(model, work, candidates, tail, corroded)
                head = max(stop, queued)
                stop = min(head + BATCH, tail)
        queued, earliest = deferred, drawn_until
        for i in range(queued):
            work.queue_cell[i], work.queue_time[i] = work.later_cell[i], work.later_time[i]
            earliest = min(earliest, work.later_time[i])
    return corroded


@subroutine
def _draw_early_starts(model: SiteModel, work: Workspace, replication: int, drawn: int, clock: float) -> float:
    """Draw the next starts on the scale nu * t^q below 1, as one Poisson process over all sites. Return its clock."""
    sites = float(model.rows * model.columns)
    for i in range(STARTS):
        a, b, c, d = random_words(model.key, replication, EARLY_STARTS, drawn + i)
        work.batch_time[i] = -log(uniform(a, b))
        work.batch_cell[i] = _cell(model, np.floor(uniform(c, d) * sites))
    for i in range(STARTS):
        clock += work.batch_time[i]
        work.batch_time[i] = min(clock, sites) / sites
        work.batch_cell[i] *= clock < sites  # cell 0 is a border
    return clock


@subroutine
def _draw_late_starts(model: SiteModel, work: Workspace, replication: int, first_site: int, count: int) -> None:
    """Draw each site's first start after the scale passes 1, where the Poisson process would mostly hit old sites."""
    for i in range(count):
        a, b, _, _ = random_words(model.key, replication, LATE_STARTS, first_site + i)
        work.batch_time[i] = 1.0 - log(uniform(a, b))
        work.batch_cell[i] = _cell(model, float(first_site + i))


@inline
def _cell(model: SiteModel, site: float) -> np.uint32:
    """Return the cell of a site, where sites are numbered row by row."""
    row = np.floor((site + 0.5) * (1.0 / model.columns))
    return uint32(np.int32(site + row) + model.columns + 2)


@subroutine
def _queue_starts(model: SiteModel, work: Workspace, count: int, queued: int, corroded: int) -> tuple[int, int]:
    """Turn the batch from the scale nu * t^q into times, and offer each to its site."""
    if len(model.change.start_by_cell) or len(model.change.begins):
        return _queue_stretched_starts(model, work, count, queued, corroded)
    for i in range(count):
        work.batch_time[i] = exp((log(work.batch_time[i]) - model.log_nu) / model.q)
    for i in range(count):
        queued, corroded = _offer(model, work, work.batch_cell[i], work.batch_time[i], queued, corroded)
    return queued, corroded


@subroutine
def _queue_stretched_starts(
    model: SiteModel, work: Workspace, count: int, queued: int, corroded: int
) -> tuple[int, int]:
    """Do as `_queue_starts` does, where covariates change the rates.

    The batch's last time is left unstretched, since no later start can come before that.
    """
    change = model.change
    for i in range(count):
        cell, log_scale = work.batch_cell[i], log(work.batch_time[i]) - model.log_nu
        own = log(change.start_by_cell[cell]) if len(change.start_by_cell) else 0.0
        queued, corroded = _offer(model, work, cell, start_time(change, log_scale + own, model.q), queued, corroded)
    work.batch_time[count - 1] = start_time(change, log_scale, model.q)
    return queued, corroded


@inline
def _offer(
    model: SiteModel, work: Workspace, cell: np.uint32, time: float, queued: int, corroded: int
) -> tuple[int, int]:
    """Queue an arrival if it is the cell's earliest so far. Return the new lengths of the queue and of `touched`.

    The entries are always written and the counters decide whether they stay: branches here would be unpredictable.
    """
    best = work.corroded_at[cell]
    work.corroded_at[cell] = min(best, time)
    work.queue_cell[uint64(queued)], work.queue_time[uint64(queued)] = cell, time
    work.touched[uint64(corroded)] = cell
    return queued + (time < best), corroded + ((time < best) & (best > model.horizon))


@subroutine
def _settle(work: Workspace, head: int, stop: int, end: float, deferred: int) -> tuple[int, int]:
    """Move the arrivals that are due into the batch, defer later ones and drop beaten ones. Return both counts."""
    in_batch, for_later = uint64(0), uint64(deferred)
    for i in range(uint64(head), uint64(stop)):
        cell, time = work.queue_cell[i], work.queue_time[i]
        unbeaten = time <= work.corroded_at[cell]
        work.later_cell[for_later], work.later_time[for_later] = cell, time
        for_later += uint64(unbeaten & (time > end))
        work.batch_cell[in_batch], work.batch_time[in_batch] = cell, time
        in_batch += uint64(unbeaten & (time <= end))
    return int64(in_batch), int64(for_later)


@subroutine
def _draw_edges(model: SiteModel, work: Workspace, replication: int, source: int, settled: int) -> None:
    """Draw the uniform variates of four edges for each settled arrival."""
    for i in range(_padded(settled)):
        a, b, c, d = random_words(model.key, replication, source, work.batch_cell[i])
        work.uniforms[i], work.uniforms[i + BATCH] = coarse_uniform(a), coarse_uniform(b)
        work.uniforms[i + 2 * BATCH], work.uniforms[i + 3 * BATCH] = coarse_uniform(c), coarse_uniform(d)


@inline
def _padded(count: int) -> int:
    """Round a count up to whole SIMD vectors, so that a loop of that length has no scalar remainder."""
    return (count + LANES - 1) // LANES * LANES


@subroutine
def _screen(model: SiteModel, work: Workspace, source: int, settled: int) -> int:
    """List the edges that could be the first to reach their sites, and return how many they are.

    A delay of -ln u mean delays is at least 1 - u of them, which rules most edges out without a logarithm.
    """
    down, candidates = model.columns + 1, uint64(0)
    offsets = (-down, -1, 1, down) if source == STRAIGHT_EDGES else (-down - 1, -down + 1, down - 1, down + 1)
    least = 0.0 if len(model.change.delay_by_cell) else model.mean_delay * (1 - 1e-9)
    for i in range(settled):
        cell, time = work.batch_cell[i], work.batch_time[i]
        for edge in range(4):
            target, u = uint32(cell + offsets[edge]), work.uniforms[i + edge * BATCH]
            work.edge_cell[candidates], work.edge_time[candidates], work.edge_uniform[candidates] = target, time, u
            candidates += uint64(time + least * (1.0 - u) < work.corroded_at[target])
    return int64(candidates)


@subroutine
def _infect(model: SiteModel, work: Workspace, candidates: int, queued: int, corroded: int) -> tuple[int, int]:
    """Add each listed edge's delay to its time, and offer that to its site."""
    arrivals = work.edge_uniform
    for i in range(_padded(candidates)):
        arrivals[i] = work.edge_time[i] - model.mean_delay * log(arrivals[i])
    if len(model.change.delay_by_cell):
        for i in range(candidates):
            time = work.edge_time[i]
            arrivals[i] = time + (arrivals[i] - time) * model.change.delay_by_cell[work.edge_cell[i]]
    for i in range(candidates):
        queued, corroded = _offer(model, work, work.edge_cell[i], arrivals[i], queued, corroded)
    return queued, corroded


@subroutine
def _count(work: Workspace, corroded: int, times: Floats, out: Floats) -> None:
    """Count the sites corroded by each of the ascending `times`."""
    for k in range(len(times)):
        out[k] = 0
    if len(times) > FEW_TIMES:
        for i in range(corroded):
            out[_first_not_before(times, work.corroded_at[work.touched[i]])] += 1
        for k in range(1, len(times)):
            out[k] += out[k - 1]
        return
    gathered = work.edge_time  # free once the path has ended
    for start in range(0, corroded, BATCH):
        count = min(BATCH, corroded - start)
        for i in range(count):
            gathered[i] = work.corroded_at[work.touched[uint64(start + i)]]
        for k in range(len(times) - 1):
            total = 0
            for i in range(count):
                total += gathered[i] <= times[k]
            out[k] += total
    out[len(times) - 1] = corroded


@inline
def _first_not_before(times: Floats, time: float) -> np.uint64:
    """Return the index of the first of the ascending `times` that is at least `time`."""
    low, span = uint64(0), uint64(len(times))
    while span > uint64(1):
        half = span >> uint64(1)
        low += half * uint64(times[low + half - uint64(1)] < time)
        span -= half
    return low
