import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import dstoch
from tests.helpers import SIGMAS
from tests.methods.gamma.references import Case, increments_of, inspections

STARTS = np.linspace(4, 6, 12)
STEADY = inspections(np.random.default_rng(1), lambda t: 3 * t, lambda t: 2, start=STARTS)
DROP = stats.chi2.ppf(0.95, 1) / 2


def loglik(data, c, b, k=1):
    start, end, size = increments_of(data)
    return stats.gamma.logpdf(size, c * (end**k - start**k), scale=1 / b).sum()


def maximum(function, start):
    options = {"xatol": 1e-8, "fatol": 1e-11, "maxfev": 5000}
    found = optimize.minimize(lambda x: -function(*np.exp(x)), np.log(start), method="Nelder-Mead", options=options)
    return np.exp(found.x), -found.fun


@pytest.fixture(scope="module")
def steady():
    return dstoch.gamma_fit(STEADY, "c * t", "b", threshold=19, times=[0, 5, 9, 14], quantiles=[0.05, 0.5, 0.9])


def test_the_stationary_fit_is_the_maximum_of_scipys_likelihood(steady):
    estimate, top = maximum(lambda c, b: loglik(STEADY, c, b), [1, 1])
    assert (abs(steady["estimate"] - estimate) < 1e-3 * np.sqrt(np.diag(steady["covariance"]))).all()
    assert steady["loglik"] == pytest.approx(top, abs=1e-8)


def test_the_profile_falls_by_half_a_chi_square_at_the_bounds(steady):
    for c, b in (steady["lower"].values, steady["upper"].values):
        tops = [
            maximum(lambda other, c=c: loglik(STEADY, c, other), [2])[1],
            maximum(lambda other, b=b: loglik(STEADY, other, b), [3])[1],
        ]
        np.testing.assert_allclose(tops, steady["loglik"].item() - DROP, atol=1e-4)


def test_the_covariance_is_the_inverse_information(steady):
    (c, b), (start, end, _) = steady["estimate"].values, increments_of(STEADY)
    gaps = end - start
    cross = -gaps.sum() / b
    information = [[gaps**2 @ special.polygamma(1, c * gaps), cross], [cross, c * gaps.sum() / b**2]]
    np.testing.assert_allclose(steady["covariance"], np.linalg.inv(information), rtol=1e-3)


def test_lives_run_from_the_mean_start_and_from_each_last_reading(steady):
    c, b = steady["estimate"].values
    assert (steady["starting_level"], steady["threshold"]) == (pytest.approx(5), 19)
    np.testing.assert_allclose(steady["life_cdf"][1:], stats.gamma.sf(14, c * np.array([5, 9, 14]), scale=1 / b))
    assert steady["life_cdf"][0] == steady["life_cdf_upper"][0] == 0
    np.testing.assert_allclose(stats.gamma.sf(14, c * steady["life_quantile"], scale=1 / b), steady["quantile"])
    margin = 19 - STEADY["value"].reshape(12, -1)[:, -1]
    running = margin > 0
    assert 0 < running.sum() < 12
    chances = stats.gamma.sf(margin[running, None], c * steady["remaining_life"][running], scale=1 / b)
    np.testing.assert_allclose(chances, [steady["quantile"]] * running.sum())
    assert (steady["remaining_life"][~running] == 0).all()


def test_the_life_bounds_match_draws_of_the_parameters(steady):
    c, b = np.random.default_rng(2).multivariate_normal(steady["estimate"], steady["covariance"], 20_000).T
    scores = stats.norm.ppf(stats.gamma.sf(14, c * 9, scale=1 / b))
    lower, upper = (stats.norm.ppf(steady[f"life_cdf_{side}"].sel(time=9)) for side in ("lower", "upper"))
    assert upper - lower == pytest.approx(2 * 1.96 * scores.std(), rel=0.05)


def test_the_result_holds_the_readings_and_a_band_to_plot(steady):
    c, b = steady["estimate"].values
    for name in ("unit", "time", "value"):
        np.testing.assert_array_equal(steady[f"reading_{name}"], STEADY[name])
    ages = steady["age"].values[1:]
    np.testing.assert_allclose(steady["path_mean"][1:], 5 + c * ages / b)
    band = 5 + stats.gamma.ppf(steady["band"].values[:, None], c * ages, scale=1 / b)
    np.testing.assert_allclose(steady["path_band"][:, 1:], band)


def test_the_life_cdf_is_given_at_any_times_and_parameters(steady):
    np.testing.assert_allclose(dstoch.gamma_life_cdf(steady, steady["time"]), steady["life_cdf"])
    times = np.array([[12, 3], [3, 30]])
    found = dstoch.gamma_life_cdf(steady, times, {"c": 2, "b": 1.5})
    np.testing.assert_allclose(found, stats.gamma.sf(14, 2 * times, scale=1 / 1.5), rtol=1e-10)
    assert dstoch.gamma_life_cdf(steady, [-1, 0]).tolist() == [0, 0]
    for times, parameters, message in [
        ([1], {"b": -1}, "not positive"),
        ([1], {"d": 1}, "neither the shape nor the rate"),
        ([np.nan], {}, "finite"),
        (["soon"], {}, "must be numbers"),
    ]:
        with pytest.raises(dstoch.InputError, match=message):
            dstoch.gamma_life_cdf(steady, times, parameters)


@pytest.mark.parametrize(("hours", "metres"), [(1, 1), (8760, 1e-6)])
def test_a_power_law_needs_no_start_in_any_units(hours, metres):
    data = inspections(np.random.default_rng(3), lambda t: 4 * t**1.6, lambda t: 5)
    (c, b, k), top = maximum(lambda *values: loglik(data, *values), [4, 5, 1.6])
    fit = dstoch.gamma_fit(data | {"time": data["time"] * hours, "value": data["value"] * metres}, "c * t**k", "b")
    np.testing.assert_allclose(fit["estimate"], [c / hours**k, k, b / metres], rtol=1e-4)
    assert fit["loglik"] == pytest.approx(top - 96 * np.log(metres), abs=1e-6)


def test_an_extended_fit_has_the_exact_likelihood_and_remaining_life():
    data = inspections(np.random.default_rng(4), lambda t: 6 * t, lambda t: 3 * (t + 1) ** 0.5, units=6, readings=5)
    fit = dstoch.gamma_fit(data, "c * t", "b * (t + 1)**g", threshold=9, quantiles=[0.1])
    c, b, g = fit["estimate"].values

    def rise(start, end, size):
        return np.ravel(Case.of("", f"{b} * (t + 1)**{g}", end, c, start=start).cdf_and_pdf([size]))

    assert fit["loglik"] == pytest.approx(sum(np.log(rise(*row)[1]) for row in np.transpose(increments_of(data))))
    assert (abs(fit["estimate"] - [6, 3, 0.5]) < SIGMAS * np.sqrt(np.diag(fit["covariance"]))).all()
    time, level, left = (fit[name][0].item() for name in ("last_time", "last_value", "remaining_life"))
    assert rise(time, time + left, 9 - level)[0] == pytest.approx(0.9)


def test_held_parameters_are_not_estimated():
    fit = dstoch.gamma_fit(STEADY, "c * t**k", "b", parameters={"k": 1, "c": 3}, threshold=19)
    start, end, size = increments_of(STEADY)
    assert fit["estimate"].sel(parameter="b") == pytest.approx(3 * (end - start).sum() / size.sum())
    np.testing.assert_allclose(dstoch.gamma_life_cdf(fit, fit["time"]), fit["life_cdf"], atol=1e-12)


def test_the_order_of_rows_does_not_matter(steady):
    order = np.random.default_rng(5).permutation(len(STEADY["time"]))
    shuffled = {name: column[order] for name, column in STEADY.items()}
    fit = dstoch.gamma_fit(shuffled, "c * t", "b", threshold=19, quantiles=[0.05, 0.5, 0.9])
    np.testing.assert_allclose(fit["remaining_life"].sel(unit=steady["unit"]), steady["remaining_life"], rtol=1e-6)


@pytest.mark.parametrize("step", [1.0, 0.01])
@pytest.mark.parametrize("first", [0, 1, 8])
@pytest.mark.parametrize("origin", [0, 3])
@pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")
def test_rounded_readings_have_the_chance_of_their_intervals(step, first, origin):
    values = origin + np.array([0.0, first, first, 9, 11])
    data = {"unit": np.zeros(5, int), "time": np.array([0, 1, 1.5, 4, 5]), "value": values}
    fit = dstoch.gamma_fit(data, "c * t", "b", parameters={"c": 3, "b": 2}, resolution=step)

    def density(start, end, size):
        law = stats.gamma(3 * (end - start), scale=1 / 2)
        if start == origin == 0:
            return (law.cdf(size + step / 2) - law.cdf(size - step / 2)) / step

        def weighted(x):
            return law.pdf(x) * (1 - abs(x - size) / step) / step

        return integrate.quad(weighted, max(size - step, 0), size + step, points=[size], epsabs=0)[0]

    assert fit["loglik"] == pytest.approx(sum(np.log(density(*row)) for row in np.transpose(increments_of(data))))


@pytest.mark.slow
def test_a_coarse_gauge_does_not_bias_the_fit():
    data = inspections(np.random.default_rng(6), lambda t: t, lambda t: 2, units=100)
    data["value"] = np.round(data["value"] * 2) / 2
    assert (increments_of(data)[2] == 0).mean() > 0.3
    fit = dstoch.gamma_fit(data, "c * t", "b", resolution=0.5)
    assert (abs(fit["estimate"] - [1, 2]) < SIGMAS * np.sqrt(np.diag(fit["covariance"]))).all()


@pytest.mark.parametrize(
    ("rate", "warning", "life"), [("b * exp(0.3 * t)", "may never reach", np.inf), ("b * (20 - t)", "t = 20", np.nan)]
)
@pytest.mark.filterwarnings("ignore:The units' total wear")
def test_a_life_that_the_form_cannot_give_is_no_number(rate, warning, life):
    with pytest.warns(dstoch.DstochWarning, match=warning):
        fit = dstoch.gamma_fit(STEADY, "3 * t", rate, threshold=1e15, quantiles=[0.9])
    np.testing.assert_array_equal(fit["remaining_life"], life)


def test_parameters_that_the_readings_cannot_tell_apart_get_open_bounds():
    with pytest.warns(dstoch.DstochWarning, match="no limit on c, d|no covariance"):
        fit = dstoch.gamma_fit(STEADY, "c * d * t", "b")
    assert (fit["lower"].values[:2].tolist(), fit["upper"].values[:2].tolist()) == ([0, 0], [np.inf, np.inf])


def test_units_with_rates_of_their_own_are_noticed():
    data = inspections(np.random.default_rng(7), lambda t: 30 * t, lambda t: np.linspace(1, 3, 12)[:, None, None])
    with pytest.warns(dstoch.DstochWarning, match="rates of their own"):
        dstoch.gamma_fit(data, "c * t", "b")


@pytest.mark.filterwarnings("ignore:The units' total wear")
def test_a_unit_that_lacks_the_starting_level_of_the_others_is_named():
    with pytest.warns(dstoch.DstochWarning, match=r"no reading at time 0, .* start near 5\.09.*: 0\."):
        fit = dstoch.gamma_fit({name: column[1:] for name, column in STEADY.items()}, "c * t", "b")
    np.testing.assert_array_equal(fit["first_value"], [0, *STARTS[1:]])


def test_a_coarse_gauge_does_not_bias_the_fit_of_units_that_are_read_once():
    rng = np.random.default_rng(8)
    times = rng.integers(8, 13, 4000)
    data = {"unit": np.arange(4000), "time": times, "value": np.round(rng.gamma(4 * times, 1 / 10))}
    fit = dstoch.gamma_fit(data, "c * t", "b", resolution=1)
    assert (abs(fit["estimate"] - [4, 10]) < SIGMAS * np.sqrt(np.diag(fit["covariance"]))).all()


@pytest.mark.parametrize(("column", "shift"), [("time", 2010), ("value", 30)])
@pytest.mark.filterwarnings("ignore:The units' total wear")
def test_dates_for_ages_and_unrecorded_starting_levels_are_noticed(column, shift):
    data = inspections(np.random.default_rng(9), lambda t: 3 * t, lambda t: 2)
    data = {name: values[data["time"] > 0] for name, values in data.items()}
    assert not dstoch.gamma_fit(data, "c * t", "b").attrs["warnings"]
    with pytest.warns(dstoch.DstochWarning, match="not a date, add any starting levels"):
        dstoch.gamma_fit(data | {column: data[column] + shift}, "c * t", "b")


def test_a_life_goes_on_after_a_long_pause_in_wear():
    fit = dstoch.gamma_fit(STEADY, "3 * min(t, 15) + 3 * max(t - 500, 0)", 2, threshold=65, quantiles=[0.1, 0.9])
    np.testing.assert_allclose(stats.gamma.sf(60, 3 * (fit["life_quantile"] - 485), scale=1 / 2), [0.1, 0.9])


@pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")
def test_the_mean_path_counts_all_of_a_singular_start():
    fit = dstoch.gamma_fit(STEADY, "t", "t**0.9")
    np.testing.assert_allclose(fit["path_mean"], 5 + 10 * fit["age"] ** 0.1)
