from dataclasses import astuple, replace

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.sparse.csgraph import dijkstra

from dstoch.core.streams import coarse_uniform, random_words, stream_key
from dstoch.methods.pointprocess import percolation
from dstoch.methods.pointprocess.corrosion import INFECTED, INTACT, STARTED, CorrosionProcess, count_corroded, surface
from tests.helpers import SIGMAS, assert_frequencies, master_equation
from tests.reference import corrosion as reference_corrosion

TINY = [
    (CorrosionProcess(3, 3, 4, 0.05, 1.6, 0.7), [1, 2, 4]),
    (CorrosionProcess(2, 4, 8, 0.08, 0.5, 0.4), [0.5, 3, 6]),
    (CorrosionProcess(1, 6, 8, 0.9, 1.0, 0.1), [0.5, 1.5, 3]),  # most sites start, many after the scale passes 1
    (CorrosionProcess(5, 1, 4, 0.3, 0.05, 20.0), [1e-6, 0.05, 2]),
]


def frequencies(counts, sites):
    return np.array([np.bincount(column.astype(int), minlength=sites + 1) for column in counts.T]) / len(counts)


@pytest.mark.parametrize(("process", "times"), TINY)
def test_the_kernel_follows_the_master_equation(process, times):
    counts = count_corroded(process, np.array(times), 1, range(200_000))
    expected = master_equation(*astuple(process)[:6], times)
    assert_frequencies(frequencies(counts, process.rows * process.columns), expected, len(counts))


@pytest.mark.slow
@pytest.mark.parametrize(("process", "times"), TINY)
def test_algorithm_1_follows_the_master_equation(process, times):
    rng = np.random.default_rng(1)
    paths = np.array([reference_corrosion.surface(process, times[-1], rng)[0].ravel() for _ in range(2000)])
    counts = (paths[:, :, None] <= times).sum(axis=1)
    expected = master_equation(*astuple(process)[:6], times)
    assert_frequencies(frequencies(counts, process.rows * process.columns), expected, len(counts))


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", [4, 8])
def test_the_kernel_and_algorithm_1_give_the_same_surfaces(neighbours):
    def features(corroded_at, cause):
        edge = np.concatenate([cause[0], cause[-1]])
        return (corroded_at <= 2).sum(), (cause == STARTED).sum(), (cause == INFECTED).sum(), (edge != INTACT).sum()

    process, rng = CorrosionProcess(9, 14, neighbours, 0.01, 1.3, 1.2 / neighbours), np.random.default_rng(2)
    slow = np.array([features(*reference_corrosion.surface(process, 4, rng)) for _ in range(500)])
    fast = np.array([features(*surface(process, 4, 2, replication)) for replication in range(3000)])
    assert np.abs(stats.ttest_ind(slow, fast, equal_var=False).statistic).max() < SIGMAS


@numba.njit
def edge_uniforms(key, replication, source, cells):
    out = np.empty((len(cells), 4))
    for i in range(len(cells)):
        a, b, c, d = random_words(key, replication, source, cells[i])
        out[i] = (coarse_uniform(a), coarse_uniform(b), coarse_uniform(c), coarse_uniform(d))
    return out


def shortest_paths(process, horizon, seed, replication):
    """SciPy's Dijkstra on the kernel's own starts and delays."""
    starts = surface(replace(process, delta=0.0), horizon, seed, replication)[0].ravel()
    row, column = np.divmod(np.arange(len(starts)), process.columns)
    cells = (row + 1) * (process.columns + 1) + column + 1
    begun = np.flatnonzero(np.isfinite(starts))
    edges = [(starts[begun], np.full(len(begun), len(starts)), begun)]
    moves = {
        percolation.STRAIGHT_EDGES: [(-1, 0), (0, -1), (0, 1), (1, 0)],
        percolation.DIAGONAL_EDGES: [(-1, -1), (-1, 1), (1, -1), (1, 1)],
    }
    for source in list(moves)[: process.neighbours // 4]:
        delays = -np.log(edge_uniforms(stream_key(seed, "corrosion"), replication, source, cells)) / process.delta
        for (down, right), delay in zip(moves[source], delays.T, strict=True):
            r, c = row + down, column + right
            inside = (r >= 0) & (r < process.rows) & (c >= 0) & (c < process.columns)
            edges.append((delay[inside], np.flatnonzero(inside), (r * process.columns + c)[inside]))
    weight, tail, head = map(np.concatenate, zip(*edges, strict=True))
    graph = sparse.csr_matrix((weight, (tail, head)), shape=(len(starts) + 1,) * 2)
    return dijkstra(graph, indices=len(starts), limit=horizon)[:-1].reshape(process.rows, process.columns)


processes = st.builds(
    CorrosionProcess,
    rows=st.integers(1, 60),
    columns=st.integers(1, 60),
    neighbours=st.sampled_from([4, 8]),
    nu=st.floats(-4, 1).map(lambda x: 10**x),
    q=st.floats(0.2, 3),
    delta=st.floats(-3, 4).map(lambda x: 10**x),
)


@given(processes, st.integers(0, 2**40))
def test_every_site_corrodes_at_its_shortest_path(process, replication):
    np.testing.assert_allclose(
        surface(process, 5, 3, replication)[0], shortest_paths(process, 5, 3, replication), 1e-12
    )


@given(processes, st.sampled_from([1, 5, percolation.FEW_TIMES + 30]))
def test_counts_agree_with_surfaces_wherever_a_batch_begins(process, points):
    times = np.linspace(5, 0, points)[::-1]
    expected = [(surface(process, 5, 4, i)[0].reshape(-1, 1) <= times).sum(axis=0) for i in range(7, 11)]
    np.testing.assert_array_equal(count_corroded(process, times, 4, range(7, 11)), expected)


@given(processes)
def test_a_path_is_monotone_in_nu_and_delta_and_ignores_the_horizon(process):
    path = surface(process, 3, 5, 0)[0]
    assert (surface(replace(process, nu=process.nu * 1.1), 3, 5, 0)[0] <= path).all()
    assert (surface(replace(process, delta=process.delta * 1.1), 3, 5, 0)[0] <= path).all()
    longer = surface(process, 30, 5, 0)[0]
    np.testing.assert_array_equal(np.where(longer <= 3, longer, np.inf), path)


@pytest.mark.parametrize(("nu", "q"), [(0.01, 1), (0.7, 2), (3, 0.01), (1e-30, 100)])
def test_without_spreading_each_site_has_a_weibull_life(nu, q):
    times, process = np.array([0, 0.5, 1, 2]), CorrosionProcess(30, 40, 4, nu, q, 0.0)
    counts = count_corroded(process, times, 6, range(500))
    assert_frequencies(counts.mean(axis=0) / 1200, -np.expm1(-nu * times**q), 500 * 1200)


@pytest.mark.parametrize("delta", [1e6, 1e300])
def test_instant_spreading_corrodes_all_or_nothing(delta):
    counts = count_corroded(CorrosionProcess(10, 10, 4, 1e-5, 1, delta), np.array([1000.0]), 7, range(4000))
    assert set(counts.ravel()) == {0, 100}
    assert_frequencies(counts.mean() / 100, 1 - np.exp(-1), 4000)


def test_the_extremes_of_nu_and_time():
    times = np.array([0, 1e-9, 1e100])
    assert count_corroded(CorrosionProcess(4, 4, 8, 0, 1, 1), times, 0, range(1)).tolist() == [[0, 0, 0]]
    assert count_corroded(CorrosionProcess(4, 4, 8, 1e300, 1, 1), times, 0, range(1)).tolist() == [[0, 16, 16]]
    assert count_corroded(CorrosionProcess(4, 4, 8, 1, 1, 1), times[:1], 0, range(1)).tolist() == [[0]]


def test_a_full_queue_is_enlarged_and_changes_nothing(monkeypatch):
    process, times = CorrosionProcess(80, 80, 8, 0.5, 1, 0.05), np.array([0.5, 2])
    expected = count_corroded(process, times, 8, range(3))
    lengths, allocate = [], percolation.workspace

    def short_at_first(law, length):
        lengths.append(length if lengths else percolation.HEADROOM + 100)
        return allocate(law, lengths[-1])

    monkeypatch.setattr(percolation, "workspace", short_at_first)
    np.testing.assert_array_equal(count_corroded(process, times, 8, range(3)), expected)
    assert len(lengths) == 2
