"""Corrosion on a lattice (Nicolai and Koning, 2006, section 3.2).

An intact site corrodes with intensity q nu t^(q-1) + delta z(t), where z counts its corroded neighbours.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dstoch.core.streams import stream_key
from dstoch.pointprocess import percolation

INTACT, STARTED, INFECTED = range(3)


@dataclass(frozen=True)
class CorrosionProcess:
    """A lattice with open edges, and its parameters."""

    rows: int
    columns: int
    neighbours: int
    nu: float
    q: float
    delta: float


def count_corroded(
    process: CorrosionProcess, times: NDArray[np.float64], seed: int, replications: range
) -> NDArray[np.float64]:
    """Return the number of corroded sites, with a row for each replication and a column for each ascending time."""
    return _run(process, times, seed, replications)[0]


def surface(
    process: CorrosionProcess, horizon: float, seed: int, replication: int
) -> tuple[NDArray[np.float64], NDArray[np.int8]]:
    """Return each site's time of corrosion (inf if it is intact at the horizon) and its cause, as in Figure 2."""
    times, one = np.array([horizon]), range(replication, replication + 1)
    corroded_at = _run(process, times, seed, one)[1]
    started_at = _run(replace(process, delta=0.0), times, seed, one)[1]  # the starts do not depend on delta
    intact = corroded_at > horizon
    cause = np.where(corroded_at < started_at, np.int8(INFECTED), np.int8(STARTED))
    return np.where(intact, np.inf, corroded_at), np.where(intact, np.int8(INTACT), cause)


def _run(
    process: CorrosionProcess, times: NDArray[np.float64], seed: int, replications: range
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the counts of all the replications, and the lattice of the last one."""
    times = np.array(times, dtype=np.float64)
    law = percolation.Law(
        rows=int(process.rows),
        columns=int(process.columns),
        neighbours=int(process.neighbours),
        log_nu=math.log(process.nu) if process.nu > 0 else -math.inf,
        q=float(process.q),
        mean_delay=1 / process.delta if process.delta > 0 else math.inf,
        horizon=float(times[-1]),
        key=stream_key(seed, "corrosion"),
    )
    counts = np.empty((len(replications), len(times)))
    queue_length = 2 * law.rows * law.columns + 2 * percolation.HEADROOM
    work, done, on_lattice = percolation.workspace(law, queue_length), 0, 0
    while done < len(replications):
        rows, on_lattice = percolation.count_corroded(
            law, work, on_lattice, replications.start + done, times, counts[done:]
        )
        done += rows
        if on_lattice == percolation.QUEUE_FULL:
            queue_length *= 2
            work, on_lattice = percolation.workspace(law, queue_length), 0
    return counts, percolation.sites_of(law, work.corroded_at)
