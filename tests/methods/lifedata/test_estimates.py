"""Estimates and bounds, against closed forms and a textbook likelihood that a simplex climbs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from dstoch.methods.lifedata.families import LIFE_FAMILIES
from tests.helpers import ROOT
from tests.methods.lifedata.samples import PLANS, TRUE, as_lives, fit, loglik, profile, sample, simplex, textbook

DROP = stats.chi2.ppf(0.95, 1) / 2
SIMPLE = ("exponential", "weibull", "lognormal", "gamma", "loglogistic", "normal")


def assert_on_the_edge(name, table, result, drop=DROP):
    for i, bounds in enumerate(zip(result.lower.values, result.upper.values, strict=True)):
        for bound in bounds:
            assert profile(name, table, result.estimate.values, i, bound) == pytest.approx(
                result.loglik.item() - drop, abs=1e-3
            )


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("name", SIMPLE)
def test_the_estimate_is_the_maximum_and_the_bounds_lie_on_its_profile(name, plan):
    table = sample(name, plan)
    result = fit(table, name)
    assert list(result.parameter.values) == list(TRUE[name])
    assert result.loglik.item() == pytest.approx(loglik(name, result.estimate.values, table), abs=1e-8)
    best = simplex(lambda values: loglik(name, values, table), list(TRUE[name].values()))
    assert result.loglik.item() == pytest.approx(best, abs=1e-6)
    assert_on_the_edge(name, table, result)


@pytest.mark.slow
@pytest.mark.parametrize("plan", PLANS[:3])
@pytest.mark.parametrize("name", ["weibull3", "bathtub"])
def test_the_global_search_does_as_well_as_a_climb_from_the_truth(name, plan):
    table = sample(name, plan, 400)
    result = fit(table, name, bounds="none")
    assert result.loglik.item() == pytest.approx(loglik(name, result.estimate.values, table), abs=1e-7)
    assert result.loglik.item() > simplex(lambda x: loglik(name, x, table), list(TRUE[name].values())) - 1e-5


def test_the_bounds_of_a_shift_lie_on_its_profile():
    table = sample("weibull3", n=400)
    assert_on_the_edge("weibull3", table, fit(table, "weibull3"))


def test_the_joint_box_has_a_degree_of_freedom_for_each_parameter():
    table = sample("weibull")
    assert_on_the_edge("weibull", table, fit(table, "weibull", bounds="joint", confidence=0.9), -np.log(0.1))


def test_the_bathtubs_joint_box_follows_the_ridge_between_shape_and_shift():
    times = pd.read_csv(ROOT / "pipelines/life-table-2.csv").time.to_numpy()
    table = {"lower": times, "upper": times}
    result = fit(table, "bathtub", bounds="joint", times=[7e4])
    truth = [0.15, 3000, 0.5, 15_000, 4.2, 65_000]
    assert ((result.lower < truth) & (truth < result.upper)).all()
    shift, start = result.upper.values[5], result.estimate.values.copy()
    start[3:5] *= 1 - (shift - start[5]) / start[3]
    edge = result.loglik.item() - stats.chi2.ppf(0.95, 6) / 2
    assert profile("bathtub", table, start, 5, shift) == pytest.approx(edge, abs=1e-2)


def test_the_exponential_has_its_closed_form():
    result = fit({"time": [10, 30, 60], "status": list("FFS"), "count": [1, 2, 3], "entry": [0, 5, 20]}, "exponential")
    mean = (10 + 2 * 25 + 3 * 40) / 3
    assert result.estimate.item() == pytest.approx(mean)
    assert result.covariance.item() == pytest.approx(mean**2 / 3)
    assert result.b10_life.item() == pytest.approx(-mean * np.log(0.9))
    top = -3 * np.log(mean) - 3
    assert [result.aicc.item(), result.bic.item()] == pytest.approx([2 - 2 * top + 4 / 4, np.log(6) - 2 * top])


def test_the_covariance_of_a_complete_normal_sample():
    times = np.random.default_rng(1).normal(500, 30, 40)
    covariance = fit({"time": times}, "normal").covariance
    assert_allclose(covariance, np.diag([1, 0.5]) * times.var() / 40, atol=1e-6)


@pytest.mark.parametrize("plan", PLANS[:2])  # with the closed form, and with the general search
def test_lives_and_bands_are_the_extremes_over_the_region(plan):
    table = sample("weibull", plan)
    result = fit(table, "weibull", times=[40, 120])
    centre = np.log(result.estimate.values)

    def on_the_edge(angle):
        ray = np.array([np.cos(angle), 2 * np.sin(angle)])
        level = result.loglik.item() - DROP
        length = optimize.brentq(lambda r: loglik("weibull", np.exp(centre + r * ray), table) - level, 0, 0.6)
        return np.exp(centre + length * ray)

    scale, shape = np.array([on_the_edge(angle) for angle in np.linspace(0, 2 * np.pi, 180)]).T
    distribution, ages = stats.weibull_min(shape, scale=scale), result.time.values[:, None]
    expected = {
        "mean_life": distribution.mean(),
        "b10_life": distribution.ppf(0.1),
        "cdf": distribution.cdf(ages),
        "pdf": distribution.pdf(ages),
    }
    for name, values in (expected | {"hazard": distribution.pdf(ages) / distribution.sf(ages)}).items():
        assert_allclose(result[f"{name}_lower"], values.min(axis=-1), rtol=5e-3)
        assert_allclose(result[f"{name}_upper"], values.max(axis=-1), rtol=5e-3)


@pytest.mark.parametrize("name", TRUE)
def test_the_curves_and_lives_of_a_fixed_distribution(name):
    values, ages = list(TRUE[name].values()), np.array([40.0, 90, 130])
    result = fit(sample(name), name, parameters=TRUE[name], times=ages)
    survival, density = np.exp(textbook(name, values, ages))
    assert_allclose([result.cdf, result.pdf, result.hazard], [1 - survival, density, density / survival], rtol=1e-9)
    pieces = [(0, 35), (35, 50), (50, 200), (200, np.inf)]
    mean = sum(integrate.quad(lambda t: np.exp(textbook(name, values, t)[0]), *ends)[0] for ends in pieces)
    assert result.mean_life.item() == pytest.approx(mean, rel=1e-6)
    assert np.exp(textbook(name, values, result.b10_life.item())[0]) == pytest.approx(0.9)


@pytest.mark.parametrize(("shape", "hazard"), [(0.95, np.inf), (1, 0.01), (1.001, 0)])
def test_the_curves_at_age_zero_are_their_limits(shape, hazard):
    result = fit(sample("weibull"), "weibull", parameters={"shape": shape, "scale": 100}, times=[0, 50]).sel(time=0)
    assert [result.cdf, result.cdf_upper, result.hazard] == [0, 0, pytest.approx(hazard)]


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUE)
def test_the_unit_of_time_does_not_matter(name):
    table, bounds = sample(name, n=300), "none" if name == "bathtub" else "profile"
    plain = fit(table, name, bounds=bounds)
    for unit in (1e-9, 3.6e12):
        scaled = fit({key: column * unit for key, column in table.items()}, name, bounds=bounds)
        for variable in {"estimate", "lower", "upper"} & set(plain):
            factors = [unit if key in LIFE_FAMILIES[name].time_parameters else 1 for key in TRUE[name]]
            shifts = [np.log(unit) * (key == "mu") for key in TRUE[name]]
            assert_allclose((scaled[variable] - shifts) / factors, plain[variable], rtol=1e-4)
        assert scaled.p_value.item() == pytest.approx(plain.p_value.item(), rel=1e-4)


def test_counts_are_repeated_rows_and_cost_nothing():
    table = {"lower": [0, 10, 20, 35, 50], "upper": [10, 20, 20, None, None], "count": [3, 9, 4, 7, 11]}
    repeated = {key: np.repeat(np.array(table[key], float), table["count"]) for key in ("lower", "upper")}
    assert fit(table, "gamma").equals(fit(repeated, "gamma"))
    assert as_lives(repeated | {"upper": np.nan_to_num(repeated["upper"], nan=np.inf)}).size == 7
    fleet = fit(table | {"count": np.multiply(table["count"], 10**9)}, "gamma")
    assert_allclose(fleet.estimate, fit(table, "gamma").estimate, rtol=1e-6)
    assert_allclose([fleet.lower, fleet.upper], [fleet.estimate] * 2, rtol=1e-4)


@pytest.mark.parametrize("name", ["weibull", "lognormal", "weibull3"])
def test_condensing_many_ages_keeps_the_maximum(name):
    table = sample(name, "late entry", 30_000)
    result = fit(table, name, bounds="none")
    assert result.loglik.item() == pytest.approx(loglik(name, result.estimate.values, table), abs=1e-6)
    for step in np.linalg.cholesky(result.covariance.values).T / 100:  # a hundredth of a standard error
        assert max(loglik(name, result.estimate.values + side * step, table) for side in (-1, 1)) < result.loglik


def test_a_fixed_shape_gives_the_closed_form_of_the_scale():
    table = sample("weibull")
    result = fit(table, "weibull", parameters={"shape": 3})
    scale = ((table["lower"] ** 3).sum() / np.isfinite(table["upper"]).sum()) ** (1 / 3)
    assert_allclose(result.estimate, [scale, 3])
    assert result.lower.values[1] == result.upper.values[1] == 3
    assert loglik("weibull", result.lower.values, table) == pytest.approx(result.loglik.item() - DROP, abs=1e-4)


@pytest.mark.parametrize(("name", "start"), [("gamma", {"shape": 900, "scale": 1e-3}), ("weibull3", {"shift": 1})])
def test_a_poor_start_does_no_harm(name, start):
    table = sample(name)
    assert_allclose(*(fit(table, name, bounds="none", start=given).estimate for given in (start, None)), rtol=1e-5)


def test_a_shift_of_zero_is_an_estimate():
    times = 200 - stats.expon(scale=20).ppf(np.arange(0.5, 30) / 30)  # skewed to the left
    shifted, plain = fit({"time": times}, "weibull3"), fit({"time": times}, "weibull")
    assert_allclose(shifted.estimate, [*plain.estimate.values, 0], rtol=1e-6)


def test_an_open_bound_is_the_end_of_the_range():
    # The two inspections differ so little that a hazard which is spent at once fits too.
    table = {"lower": [0, 10, 0, 20], "upper": [10, None, 20, None], "count": [3, 7, 4, 6]}
    result = fit(table, "weibull")
    assert (result.lower.values[1], result.upper.values[0], result.mean_life_upper) == (0, np.inf, np.inf)


def test_the_bathtub_never_prints_the_end_of_a_search():
    wear = {name: value for name, value in TRUE["bathtub"].items() if name != "early_shape"}
    # At the age 4 the early failures' curve is the same for every shape, and little is seen later.
    table = {"lower": [0, 4, 40], "upper": [4, 40, None], "count": [12, 1, 85]}
    assert fit(table, "bathtub", parameters=wear, times=[50]).lower.values[2] == 0


def test_the_bootstrap_agrees_with_the_profile_on_a_large_sample():
    table = sample("weibull", "late entry", 1000)
    drawn, walked = fit(table, "weibull", bounds="bootstrap", replications=1000), fit(table, "weibull")
    error = np.sqrt(np.diag(walked.covariance))
    # A percentile of 1,000 samples has a standard error of 0.085 of the estimate's.
    assert_allclose(np.array([drawn.lower - walked.lower, drawn.upper - walked.upper]) / error, 0, atol=0.4)
    assert drawn.resampled.shape == (1000, 2)
