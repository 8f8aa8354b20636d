import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from dstoch.core.output import Output
from dstoch.core.statistic import MergeTree
from dstoch.methods.inference.likelihood import first_pass, simulated_likelihood
from tests.helpers import SIGMAS

CONTINUOUS = Output("", "")
COUNT = Output("", "", step=1, low=0, high=10_000)


def score(output, runs, readings, bandwidth="sheather-jones", columns=None, blocks=3):
    runs = np.array(runs, float).reshape(len(runs), -1)

    def apply(statistic):
        tree = MergeTree(statistic.merge)
        for number, block in enumerate(np.array_split(runs, blocks)):
            tree.add(number, statistic.summarise(block))
        return statistic.finish(tree.total())

    columns = np.zeros(len(readings), int) if columns is None else np.array(columns)
    return simulated_likelihood(output, np.array(readings, float), columns, bandwidth, apply(first_pass(output)), apply)


def test_the_density_is_the_papers_formula():
    runs, readings = np.random.default_rng(0).gamma(3, size=1000), [0.5, 3, 9]
    found = score(CONTINUOUS, runs, readings, bandwidth=0.3)
    expected = stats.gaussian_kde(runs, 0.3 / runs.std(ddof=1)).logpdf(readings)
    np.testing.assert_allclose(found.log_density, expected, rtol=1e-12)
    assert found.loglik == pytest.approx(expected.sum())


@pytest.mark.parametrize("readings", [[0.2, 1.0], [0.2, 500]])
def test_the_standard_error_is_the_jackknifes(readings):
    runs = np.random.default_rng(1).normal(size=(60, 2)).cumsum(axis=1)
    log_weights = stats.norm.logpdf(runs, readings, 0.4)
    left_out = np.array([logsumexp(np.delete(log_weights, j, 0), axis=0) for j in range(60)])
    found = score(CONTINUOUS, runs, readings, bandwidth=0.4, columns=[0, 1])
    assert found.loglik_se == pytest.approx(np.sqrt(59 * left_out.sum(axis=1).var()))
    np.testing.assert_allclose(found.log_density_se, np.sqrt(59 * left_out.var(axis=0)))


def test_rows_that_share_runs_add_their_errors():
    runs = np.random.default_rng(2).normal(size=2000)
    assert score(CONTINUOUS, runs, [1] * 9).loglik_se == pytest.approx(9 * score(CONTINUOUS, runs, [1]).loglik_se)


def test_far_from_the_runs_the_log_density_is_finite_and_still_slopes():
    runs = np.random.default_rng(3).normal(size=1000)
    found = score(CONTINUOUS, runs, [0, 1000, 1001], bandwidth=0.1)
    assert found.outside.tolist() == [False, True, True]
    assert found.log_density[1] == pytest.approx(stats.norm.logpdf(runs.max(), 1000, 0.1) - np.log(1000))
    assert found.log_density[2] < found.log_density[1]


@pytest.mark.parametrize("rule", ["sheather-jones", "plug-in", "silverman"])
def test_small_counts_get_their_probabilities(rule):
    law, readings = stats.poisson(0.25), [0, 1, 2, 3]  # 78% zeros
    found = score(COUNT, law.rvs(50_000, random_state=4), readings, rule)
    assert found.counted.all()
    assert (found.bandwidth == 1).all()
    np.testing.assert_array_less(np.abs(found.log_density - law.logpmf(readings)), SIGMAS * found.log_density_se)


@pytest.mark.parametrize("rule", ["sheather-jones", "plug-in", "silverman"])
def test_a_lump_at_zero_is_not_smeared_over_small_readings(rule):
    rng = np.random.default_rng(5)
    runs = np.where(rng.random(50_000) < 0.8, 0, rng.integers(1, 5001, 50_000))
    found = score(COUNT, runs, [0, 30, 2500], rule)
    assert found.counted.tolist() == [True, False, False]
    error = found.log_density - np.log([0.8, 0.2 / 5000, 0.2 / 5000])
    np.testing.assert_array_less(np.abs(error), SIGMAS * found.log_density_se)


@pytest.mark.parametrize(("runs", "reading"), [([0] * 1000, 1), ([1, 3] * 500, 2), (list(range(1, 1001)), 0)])
def test_a_count_that_no_run_equals_is_less_likely_than_one_run(runs, reading):
    found = score(COUNT, runs, [reading])
    assert -np.inf < found.loglik < np.log(1 / 1000)
    assert found.loglik_se >= 1
    assert found.support[0] == 0
