import numpy as np
import pytest
from scipy.stats import norm

from dstoch.core.histogram import HISTOGRAMS
from dstoch.methods.inference.bandwidth import select_bandwidth

RULES = ("silverman", "plug-in", "sheather-jones")


def spread(n):
    return np.arange(1, n + 1) * 0.6180339887498949 % 1


def histogram(sample):
    return HISTOGRAMS(np.array(sample, float)[:, None])[0]


# From R 4.2.2: bw.nrd0, KernSmooth::dpik(gridsize = 400001, truncate = FALSE) and bw.SJ(nb = 1e6, tol = 1e-10).
FROM_R = {
    "skewed": (-np.log(spread(200)), (0.2526316, 0.1720889, 0.1474104)),
    "two humps": (norm.ppf(spread(300)) + 6 * (np.arange(1, 301) % 3 == 0), (0.8728951, 0.461587, 0.4367871)),
    "heavy tails": (np.tan(np.pi * (spread(150) - 0.5)), (0.4869258, 0.4959529, 0.4865689)),
    "rounded": (norm.ppf(spread(400)).round(1), (0.2702154, 0.3446407, 0.3449349)),
    "more values than bins": (np.exp(norm.ppf(spread(20_000)) / 2), (0.06368197, 0.05293064, 0.05273135)),
}


@pytest.mark.parametrize("name", FROM_R)
@pytest.mark.parametrize("unit", [1, 1e-9, 1e12])
def test_bandwidths_equal_rs_in_any_unit(name, unit):
    sample, expected = FROM_R[name]
    np.testing.assert_allclose(
        [select_bandwidth(rule, histogram(sample * unit)) / unit for rule in RULES], expected, rtol=1e-3
    )


@pytest.mark.parametrize("rule", RULES)
def test_a_distant_outlier_does_not_coarsen_the_rule(rule):
    sample = norm.ppf(spread(500))
    near, far = (select_bandwidth(rule, histogram([*sample, outlier])) for outlier in (1e3, 1e12))
    assert far == pytest.approx(near, rel=1e-3)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("sample", [[0] * 8000 + [1, 2, 3, 4] * 500, [3] * 100, [], [1], [1, 2]])
def test_tied_counts_get_a_finite_bandwidth_of_at_least_one_step(rule, sample):
    assert 0.5 <= select_bandwidth(rule, histogram(np.array(sample) * 0.5), step=0.5) < 1


def test_ties_do_not_shrink_the_bandwidth_of_a_wide_count():
    counts = np.rint(40 * norm.ppf(spread(1_000_000)))
    best_for_a_normal = 40 * (4 / 3 / len(counts)) ** 0.2
    assert select_bandwidth("sheather-jones", histogram(counts), step=1) == pytest.approx(best_for_a_normal, rel=0.02)
