import numba
import numpy as np
import pytest
from scipy import stats

from dstoch.core.streams import coarse_uniform, random_words, stream_key, uniform
from tests.helpers import SIGMAS

N = 100_000


@numba.njit
def words(key, replication, source, index):
    return random_words(key, replication, source, index)


@numba.njit
def uniforms(keys, replications, sources, indices):
    out = np.empty((len(keys), 5))
    for i in range(len(keys)):
        a, b, c, d = random_words(keys[i], replications[i], sources[i], indices[i])
        out[i] = (coarse_uniform(a), coarse_uniform(b), coarse_uniform(c), coarse_uniform(d), uniform(a, b))
    return out


def draw(seed=0, purpose="test", replication=0, source=0, index=0):
    seeds = np.atleast_1d(seed)
    keys = np.array([stream_key(int(one), purpose) for one in seeds])
    return uniforms(*(np.array(a) for a in np.broadcast_arrays(keys, replication, source, index)))


# The known answers for Philox4x32-10 that Random123 publishes: counter, key, output.
@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xA4093822, 0x299F31D0),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_published_vectors(counter, key, expected):
    replication = np.uint64(counter[2] | counter[3] << 32)
    assert words(np.uint64(key[0] | key[1] << 32), replication, counter[1], counter[0]) == expected


@pytest.mark.parametrize("axis", ["seed", "replication", "source", "index"])
def test_first_numbers_along_an_axis_are_uniform_and_serially_uncorrelated(axis):
    u = draw(**{axis: np.arange(N)})
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 1e-5
    for lag in (1, 2, 256):
        correlation = np.corrcoef(u[lag:, :4].T, u[:-lag, :4].T)[np.triu_indices(8, 1)]
        assert np.abs(correlation).max() < SIGMAS / np.sqrt(N)


@pytest.mark.parametrize(
    "other", [{"seed": 1}, {"purpose": "tesu"}, {"replication": 1}, {"replication": 2**32}, {"source": 1}]
)
def test_neighbouring_streams_are_independent(other):
    first, second = draw(index=np.arange(N))[:, 4], draw(index=np.arange(N), **other)[:, 4]
    assert abs(np.corrcoef(first, second)[0, 1]) < SIGMAS / np.sqrt(N)
    assert stats.chisquare(np.histogram2d(first, second, bins=16)[0].ravel()).pvalue > 1e-5
    assert len(np.intersect1d(first, second)) == 0


def test_uniforms_never_reach_zero_or_one():
    extremes = numba.njit(lambda word: (uniform(word, word), coarse_uniform(word)))
    assert extremes(np.uint64(0)) == (2.0**-53, 2.0**-33)
    assert extremes(np.uint64(2**32 - 1)) == (1 - 2.0**-53, 1 - 2.0**-33)
