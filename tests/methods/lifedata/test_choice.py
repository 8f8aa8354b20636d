"""Which distribution `auto` picks, what it says about it, and the data that have no estimate."""

import re

import numpy as np
import pytest
from scipy import stats

from dstoch import InputError
from tests.methods.lifedata.samples import TRUE, draw, fit, sample

LAST_FAILS = {"time": [10, 20, 30], "status": list("SSF")}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["weibull", "lognormal", "weibull3", "bathtub"])
def test_plenty_of_data_show_their_distribution(name):
    result = fit(sample(name, n=20_000), bounds="none")
    assert result.dist == result.candidate[0] == name
    assert (np.diff(result.candidate_criterion) >= 0).all()
    assert "cannot tell" not in result.attrs["warnings"]


@pytest.mark.slow
def test_plain_data_do_not_favour_the_bathtub():
    rng = np.random.default_rng(0)
    chosen = [fit(draw("weibull", "suspended", 80, rng), bounds="none").dist.item() for _ in range(12)]
    assert "bathtub" not in chosen


def test_few_data_cannot_tell_the_distributions_apart():
    assert re.search("cannot tell .*(gamma|weibull)", fit(sample("weibull", n=25), bounds="none").attrs["warnings"])


def test_three_populations_fit_no_distribution():
    times = np.random.default_rng(0).normal([50, 100, 150], 4, (100, 3)).ravel()
    assert "None of the distributions fits" in fit({"time": times}, bounds="none").attrs["warnings"]


@pytest.mark.parametrize("plan", ["suspended", "inspected"])
def test_the_wrong_distribution_is_rejected(plan):
    assert "rejects the exponential" in fit(sample("weibull", plan, 300), "exponential").attrs["warnings"]


def test_the_only_distribution_with_an_estimate_is_not_recommended():
    result = fit({"time": [250] * 6})
    assert "only one with an estimate" in result.attrs["warnings"]
    assert "weibull: no maximum" in result.attrs["left_out"]


def test_the_test_of_a_known_distribution_counts_failures_against_the_cumulative_hazard():
    table = sample("weibull", n=200)
    result = fit(table, "weibull", parameters=TRUE["weibull"])
    ends = result.cell_end.values
    observed = np.histogram(table["upper"][np.isfinite(table["upper"])], [0, *ends])[0]
    expected = np.diff((np.minimum(table["lower"][:, None], ends) ** 2).sum(axis=0) / 100**2, prepend=0)
    np.testing.assert_allclose([result.cell_observed, result.cell_expected], [observed, expected])
    statistic = ((observed - expected) ** 2 / expected).sum()
    assert (result.chi_square, result.chi_square_df) == (pytest.approx(statistic), len(ends))
    assert result.p_value == pytest.approx(stats.chi2.sf(statistic, len(ends)))


@pytest.mark.parametrize(
    ("table", "dist", "reason"),
    [
        ({"time": [100, 200], "status": ["S", "S"]}, "auto", "the mean life is above 100.1 with 95% confidence"),
        *((LAST_FAILS, dist, "no unit is older") for dist in TRUE if dist != "exponential"),
        ({"lower": [0, 0], "upper": [5, 9]}, "exponential", "failed at its first inspection"),
        ({"lower": [1, 2], "upper": [5, 9]}, "lognormal", "nothing fixes the spread"),
        ({"lower": [0, 10, 0, 20], "upper": [10, None, 20, None], "count": [5, 5, 2, 8]}, "weibull", "keeps rising"),
        ({"time": [100, 101, 104, 120, 190, 900]}, "weibull3", "as the shift nears the first failure, at 100"),
        ({"time": stats.weibull_min(0.5).ppf(np.arange(0.5, 6) / 6)}, "bathtub", "both early failures and wear"),
        (sample("weibull", n=30), "bathtub", "leaves a Weibull"),  # its one regular maximum is far lower
    ],
)
def test_a_likelihood_without_a_maximum_is_refused_with_the_reason(table, dist, reason):
    with pytest.raises(InputError, match=f"no maximum.*{re.escape(reason)}"):
        fit(table, dist)


def test_the_remedy_for_no_maximum_works():
    assert fit(LAST_FAILS, "weibull", parameters={"shape": 2}).estimate[0] == pytest.approx(np.sqrt(1400))
