import dataclasses

import numba
import numpy as np
import pytest
from scipy import special, stats

from dstoch.core.distributions import (
    FAMILIES,
    AboveZero,
    Bathtub,
    Exponential,
    Fixed,
    FromScipy,
    GammaDistribution,
    Loglogistic,
    Lognormal,
    Normal,
    Uniform,
    Weibull,
    Weibull3,
)
from dstoch.core.errors import InputError
from dstoch.core.inversion import PROBABILITY_ERROR, invert, tabulate

PEERS = [
    (Exponential(3), stats.expon(scale=3)),
    (Weibull(4, 2.5), stats.weibull_min(2.5, scale=4)),
    (Weibull(4, 0.4), stats.weibull_min(0.4, scale=4)),
    (Weibull3(4, 1.5, 2), stats.weibull_min(1.5, loc=2, scale=4)),
    (Lognormal(0.5, 1.5), stats.lognorm(1.5, scale=np.exp(0.5))),
    (GammaDistribution(0.5, 2), stats.gamma(0.5, scale=2)),
    (GammaDistribution(400, 0.01), stats.gamma(400, scale=0.01)),
    (Loglogistic(3, 0.9), stats.fisk(0.9, scale=3)),
    (Uniform(1, 3), stats.uniform(1, 2)),
    (AboveZero(Normal(1, 2)), stats.truncnorm(-0.5, np.inf, loc=1, scale=2)),
    (FromScipy(stats.triang(0.3, loc=1, scale=5)), stats.triang(0.3, loc=1, scale=5)),
]
BATHTUBS = [Bathtub(0.14, 0.3, 0.5, 2, 3, 1), Bathtub(0.3, 0.001, 1, 2, 1, 5), Bathtub(1, 3, 0.7, 2, 2, 0)]
LEVELS = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])


@pytest.mark.parametrize(("distribution", "peer"), PEERS)
def test_a_distribution_agrees_with_scipy(distribution, peer):
    times, hazards = peer.ppf(LEVELS), -np.log1p(-LEVELS)
    np.testing.assert_allclose(distribution.cumulative_hazard(times), hazards, rtol=1e-7)
    np.testing.assert_allclose(distribution.time_at_hazard(hazards), times, rtol=1e-7)
    assert distribution.mean_up_to(5) == pytest.approx(peer.expect(lambda t: t, ub=5) + 5 * peer.sf(5), rel=1e-3)


@pytest.mark.parametrize("distribution", BATHTUBS)
def test_the_bathtub_is_early_failures_times_wear(distribution):
    early = stats.weibull_min(distribution.early_shape, scale=distribution.early_scale)
    wear = stats.weibull_min(distribution.wear_shape, distribution.wear_shift, distribution.wear_scale)
    times = distribution.time_at_hazard(-np.log1p(-LEVELS[distribution.p != LEVELS]))
    np.testing.assert_allclose(
        (1 - distribution.p * early.cdf(times)) * wear.sf(times), 1 - LEVELS[distribution.p != LEVELS], rtol=1e-9
    )


@pytest.mark.parametrize(("distribution", "peer"), PEERS)
def test_a_log_density_agrees_with_scipy(distribution, peer):
    times = np.array([*peer.ppf(LEVELS), 0.5, 7])
    np.testing.assert_allclose(distribution.log_density(times), peer.logpdf(times), rtol=1e-10, atol=1e-11)
    with np.errstate(divide="ignore"):
        assert np.exp(distribution.log_density(np.zeros(1))) == pytest.approx(peer.pdf(0))


@pytest.mark.parametrize("distribution", [*BATHTUBS, Bathtub(0, 3, 0.7, 2, 2, 0)])
def test_the_bathtubs_density_is_the_slope_of_its_distribution_function(distribution):
    times = distribution.time_at_hazard(np.array([0.01, 0.2, 1, 5]))
    before, after = (np.exp(-distribution.cumulative_hazard(times * factor)) for factor in (1 - 1e-6, 1 + 1e-6))
    np.testing.assert_allclose(np.exp(distribution.log_density(times)), (before - after) / (2e-6 * times), rtol=1e-6)


def test_the_gamma_hazard_is_right_where_the_survival_function_underflows():
    times = np.array([1500, 3000, 1e6, 1e200])
    for shape in (1, 3, 60):  # S is a Poisson sum
        terms = stats.poisson.logpmf(np.arange(shape)[:, None], times / 2)
        np.testing.assert_allclose(
            GammaDistribution(shape, 2).cumulative_hazard(times), -np.logaddexp.reduce(terms), rtol=1e-12
        )
    assert GammaDistribution(2, 1).cumulative_hazard(np.array(np.inf)) == np.inf


@pytest.mark.parametrize("shape", [1e-6, 0.01, 0.5, 30, 1e3, 1e6])
def test_the_gamma_continued_fraction_has_converged_where_it_takes_over(shape):
    time = special.gammainccinv(shape, np.array([1e-302]))  # S is below the switch, but has not yet underflowed
    exact = -np.log(special.gammaincc(shape, time))
    np.testing.assert_allclose(GammaDistribution(shape, 1).cumulative_hazard(time), exact, rtol=1e-10)


@pytest.mark.parametrize("shape", [0.01, 0.5, 30, 1e3, 1e6])
def test_gamma_quantiles_have_converged(shape):
    gamma, hazards = GammaDistribution(shape, 1), np.geomspace(2.0**-36, 128, 3000)
    times = gamma.time_at_hazard(hazards)
    normal = times > 1e-300
    survival = np.exp(-gamma.cumulative_hazard(times[normal]))
    np.testing.assert_allclose(survival, np.exp(-hazards[normal]), rtol=0, atol=1e-13)


@pytest.mark.parametrize("bathtub", BATHTUBS)
def test_bisection_ends_on_the_first_float_that_reaches_the_hazard(bathtub):
    hazards = np.geomspace(1e-100, 1e100, 201)
    times = bathtub.time_at_hazard(hazards)
    assert (bathtub.cumulative_hazard(times) >= hazards).all()
    assert (bathtub.cumulative_hazard(np.nextafter(times, 0)) < hazards).all()


def test_the_names_that_stores_hold_are_fixed():
    assert {
        name: " ".join(field.name for field in dataclasses.fields(family)) for name, family in FAMILIES.items()
    } == {
        "exponential": "mean",
        "weibull": "scale shape",
        "weibull3": "scale shape shift",
        "lognormal": "mu sigma",
        "gamma": "shape scale",
        "loglogistic": "scale shape",
        "normal": "mean sd",
        "uniform": "low high",
        "fixed": "value",
        "bathtub": "p early_scale early_shape wear_scale wear_shape wear_shift",
    }


@numba.njit
def drawn(inverses, distribution, hazards):
    out = hazards.copy()
    invert(inverses, distribution, out)
    return out


def test_tables_shift_no_distribution_function_noticeably():
    gap = FromScipy(stats.rv_histogram(([1, 0, 2], [1, 2, 5, 6]), density=False)())
    distributions, unit, limit = [*(distribution for distribution, _ in PEERS), *BATHTUBS, gap], 1e-12, 1e14
    inverses = tabulate(distributions, unit, limit)
    hazards = np.concatenate([np.random.default_rng(0).exponential(size=50_000), np.geomspace(1e-10, 46, 5000)])
    chance = -np.expm1(-hazards)
    for number, distribution in enumerate(distributions):
        times = drawn(inverses, number, hazards) * unit
        with np.errstate(divide="ignore"):
            below, above = (-np.expm1(-distribution.cumulative_hazard(np.maximum(times + d, 0))) for d in (-unit, unit))
        assert (below - PROBABILITY_ERROR <= chance).all(), distribution
        assert (above + PROBABILITY_ERROR >= chance)[times < limit * unit].all(), distribution


@pytest.mark.parametrize(
    "quantiles",
    [
        lambda hazard: hazard + np.sin(1e6 * hazard) / 1e6,
        lambda hazard: np.where(hazard < 1, hazard, np.nan),
        lambda hazard: np.where(hazard < 4e-10, np.nan, hazard),  # in many rows, each less probable than the bound
    ],
)
def test_a_table_that_cannot_be_made_accurate_is_refused(quantiles):
    class Irregular(Weibull):
        time_at_hazard = staticmethod(quantiles)

    with pytest.raises(InputError, match="too irregular"):
        tabulate([Irregular(1, 1)], 1e-12, 1e14)


def test_a_fixed_duration_is_exact():
    assert drawn(tabulate([Fixed(2.5)], 0.5, 100), 0, np.array([1e-9, 1, 40])).tolist() == [5, 5, 5]
