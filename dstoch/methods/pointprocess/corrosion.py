"""Corrosion on a lattice (Nicolai and Koning, 2006, section 3.2).

An intact site corrodes with intensity q nu t^(q-1) + delta z(t), where z counts its corroded neighbours.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.core.streams import stream_key
from dstoch.methods.pointprocess import factors, percolation
from dstoch.methods.pointprocess.factors import Factor, TimeChange

INTACT, STARTED, INFECTED = range(3)


@dataclass(frozen=True)
class CorrosionProcess:
    """A lattice with open edges, its parameters, and the factors on them."""

    rows: int
    columns: int
    neighbours: int
    nu: float
    q: float
    delta: float
    on_nu: Factor = field(default_factory=Factor)
    on_delta: Factor = field(default_factory=Factor)


def count_corroded(process: CorrosionProcess, times: Floats, seed: int, replications: range) -> Floats:
    """Return the number of corroded sites, with a row for each replication and a column for each ascending time."""
    return _run(*_compile(process, times, seed), replications)[0]


def surface(process: CorrosionProcess, horizon: float, seed: int, replication: int) -> tuple[Floats, NDArray[np.int8]]:
    """Return each site's time of corrosion (inf if it is intact at the horizon) and its cause."""
    (lattice, times), one = _compile(process, np.array([horizon]), seed), range(replication, replication + 1)
    corroded_at = _run(lattice, times, one)[1]
    started_at = _run(lattice._replace(mean_delay=math.inf), times, one)[1]  # the starts do not depend on delta
    intact = corroded_at > lattice.horizon
    cause = np.where(corroded_at < started_at, np.int8(INFECTED), np.int8(STARTED))
    corroded_at = np.minimum(lattice.change.from_tau(corroded_at), horizon)
    return np.where(intact, np.inf, corroded_at), np.where(intact, np.int8(INTACT), cause)


def _compile(process: CorrosionProcess, times: Floats, seed: int) -> tuple[percolation.SiteModel, Floats]:
    """Return the process as the kernel takes it, and the times on the kernel's clock."""
    rows, columns, on_nu, on_delta = int(process.rows), int(process.columns), process.on_nu, process.on_delta
    # The kernel sizes its windows by delta, so that should be typical of the sites.
    nu_factor = 1.0 if on_nu.sites is None else float(on_nu.sites.max())
    delta_factor = 1.0 if on_delta.sites is None else float(on_delta.sites.mean())
    nu, delta, nothing = process.nu * nu_factor, process.delta * delta_factor, np.empty(0)
    by_cell = (
        nothing if sites is None else percolation.framed(rows, columns, factors.stretch_factors(sites, reference), 1.0)
        for sites, reference in ((on_nu.sites, nu_factor), (on_delta.sites, delta_factor))
    )
    steady = all((factor.levels == 1).all() for factor in (on_nu, on_delta))
    change = TimeChange(*by_cell, *([nothing] * 5 if steady else factors.pieces(on_nu, on_delta, process.q)))
    times = change.to_tau(np.array(times, dtype=np.float64))
    lattice = percolation.SiteModel(
        rows=rows,
        columns=columns,
        neighbours=int(process.neighbours),
        log_nu=math.log(nu) if nu > 0 else -math.inf,
        q=float(process.q),
        mean_delay=1 / delta if delta > 0 else math.inf,
        horizon=float(times[-1]),
        key=stream_key(seed, "corrosion"),
        change=change,
    )
    return lattice, times


def _run(lattice: percolation.SiteModel, times: Floats, replications: range) -> tuple[Floats, Floats]:
    """Return the counts of all the replications, and the lattice of the last one."""
    counts = np.empty((len(replications), len(times)))
    queue_length = 2 * lattice.rows * lattice.columns + 2 * percolation.HEADROOM
    work, done, on_lattice = percolation.workspace(lattice, queue_length), 0, 0
    while done < len(replications):
        first = replications.start + done
        rows, on_lattice = percolation.count_corroded(lattice, work, on_lattice, first, times, counts[done:])
        done += rows
        if on_lattice == percolation.QUEUE_FULL:
            queue_length *= 2
            work, on_lattice = percolation.workspace(lattice, queue_length), 0
    return counts, percolation.sites_of(lattice.rows, lattice.columns, work.corroded_at)
