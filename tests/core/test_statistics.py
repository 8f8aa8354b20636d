import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dstoch.core.histogram import CAPACITY, HISTOGRAMS, Histogram
from dstoch.core.moments import MOMENTS
from dstoch.core.statistic import MergeTree
from tests.helpers import SIGMAS

LEVELS = np.array([0.001, 0.05, 0.5, 0.9, 0.999])
values = st.lists(st.floats(-1e6, 1e6).map(lambda x: round(x, 3)), min_size=2, max_size=60)


def in_blocks(statistic, sample, length):
    tree = MergeTree(statistic.merge)
    for block, start in enumerate(range(0, len(sample), length)):
        tree.add(block, statistic.summarise(np.array(sample[start : start + length], float)[:, None]))
    return statistic.finish(tree.total())


@given(st.integers(1, 40).flatmap(lambda n: st.permutations(range(n))), st.integers(1, 9))
def test_the_tree_depends_on_neither_order_nor_tasks(order, task_length):
    def pair(left, right):
        return (left, right)

    def leaves(node):
        return [leaf for child in node for leaf in leaves(child)] if isinstance(node, tuple) else [node]

    in_order, in_tasks = MergeTree(pair), MergeTree(pair)
    for block in sorted(order):
        in_order.add(block, block)
    for start in range(0, len(order), task_length):
        task = MergeTree(pair)
        for block in order[start : start + task_length]:
            task.add(block, block)
        for (first, size), node in task.nodes.items():
            in_tasks.add(first, node, size)
    assert in_tasks.total() == in_order.total()
    assert leaves(in_tasks.total()) == sorted(order)
    assert len(in_tasks.nodes) == len(order).bit_count()


@given(values, st.integers(1, 20))
def test_merged_moments_equal_numpys(sample, length):
    found, whole = in_blocks(MOMENTS, sample, length), in_blocks(MOMENTS, sample, len(sample))
    assert found.mean[0] == pytest.approx(np.mean(sample), abs=1e-8)
    assert found.sd[0] == pytest.approx(np.std(sample, ddof=1), abs=1e-8)
    assert found.mean_se[0] == pytest.approx(stats.sem(sample), abs=1e-8)
    assert found.sd_se[0] == pytest.approx(whole.sd_se[0], abs=1e-6)
    assert (found.minimum[0], found.maximum[0]) == (min(sample), max(sample))


def test_a_large_offset_does_not_cancel_the_spread():
    sample = np.random.default_rng(0).normal(size=10_000)
    assert in_blocks(MOMENTS, 1e9 + sample, 64).sd[0] == pytest.approx(sample.std(ddof=1), rel=1e-6)


def test_a_constant_has_exactly_no_spread():
    found = in_blocks(MOMENTS, [0.1] * 1000, 7)
    assert (found.mean[0], found.sd[0], found.sd_se[0]) == (0.1, 0, 0)


@given(values, st.integers(1, 20))
def test_quantiles_of_few_distinct_values_equal_numpys(sample, length):
    (histogram,) = in_blocks(HISTOGRAMS, sample, length)
    np.testing.assert_allclose(histogram.quantile(LEVELS), np.quantile(sample, LEVELS), atol=1e-7)


@pytest.mark.parametrize("distribution", [stats.norm(), stats.norm(1e9, 1), stats.cauchy(), stats.lognorm(4)])
def test_a_continuous_sample_stays_bounded_and_accurate_however_it_is_split(distribution):
    sample = distribution.rvs(200_000, random_state=0)
    (histogram,), (other,) = in_blocks(HISTOGRAMS, sample, 5000), in_blocks(HISTOGRAMS, sample[::-1], 70_001)
    assert len(histogram.count) <= CAPACITY
    for part in ("low", "high", "count"):
        np.testing.assert_array_equal(getattr(histogram, part), getattr(other, part))
    rank_error = np.abs([np.mean(sample <= q) for q in histogram.quantile(LEVELS)] - LEVELS)
    np.testing.assert_array_less(rank_error, 0.25 * np.sqrt(LEVELS * (1 - LEVELS) / len(sample)))


@pytest.mark.parametrize("distribution", [stats.gamma(3), stats.poisson(400)])
def test_standard_errors_match_the_spread_over_samples(distribution):
    samples = 400
    columns = distribution.rvs((2000, samples), random_state=1).astype(float)
    moments, histograms = MOMENTS(columns), HISTOGRAMS(columns)
    pairs = [(moments.mean, moments.mean_se), (moments.sd, moments.sd_se)]
    pairs += [([h.quantile(q) for h in histograms], [h.quantile_se(q) for h in histograms]) for q in (0.05, 0.5)]
    for estimates, errors in pairs:
        claimed = np.sqrt(np.mean(np.square(errors)))
        assert claimed == pytest.approx(np.std(estimates, ddof=1), rel=SIGMAS / np.sqrt(2 * samples))


def test_values_spread_over_a_hundred_decades_are_still_binned_more_finely_than_their_noise():
    sample = stats.gamma(0.05).rvs(200_000, random_state=0)
    (histogram,) = in_blocks(HISTOGRAMS, sample, 5000)
    errors = [histogram.quantile_se(level) for level in LEVELS]
    np.testing.assert_array_less(np.abs(histogram.quantile(LEVELS) - np.quantile(sample, LEVELS)), errors)


def test_the_error_of_a_quantile_keeps_falling_when_it_is_smaller_than_a_bin():
    edges = np.linspace(0, 1, 101)
    uniform = Histogram(edges[:-1], edges[1:], np.full(100, 10**8))
    assert uniform.quantile_se(0.305) == pytest.approx(np.sqrt(0.305 * 0.695 / 1e10), rel=0.01)


def test_a_quantile_beyond_the_sample_has_no_standard_error():
    (histogram,) = HISTOGRAMS(np.arange(50.0)[:, None])
    assert np.isnan(histogram.quantile_se(0.99))
    assert histogram.quantile_se(0.9) > 0
    few, many = (HISTOGRAMS(np.zeros((runs, 1)))[0].quantile_se(0.95) for runs in (20, 200))
    assert (np.isnan(few), many) == (True, 0)
