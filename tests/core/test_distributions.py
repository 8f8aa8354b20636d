import numba
import numpy as np
import pytest
from scipy import stats

from dstoch.core.distributions import (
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


@pytest.mark.parametrize(("law", "peer"), PEERS)
def test_a_law_agrees_with_scipy(law, peer):
    times, hazards = peer.ppf(LEVELS), -np.log1p(-LEVELS)
    np.testing.assert_allclose(law.cumulative_hazard(times), hazards, rtol=1e-7)
    np.testing.assert_allclose(law.time_at_hazard(hazards), times, rtol=1e-7)
    assert law.mean_up_to(5) == pytest.approx(peer.expect(lambda t: t, ub=5) + 5 * peer.sf(5), rel=1e-3)


@pytest.mark.parametrize("law", BATHTUBS)
def test_the_bathtub_is_early_failures_times_wear(law):
    early = stats.weibull_min(law.early_shape, scale=law.early_scale)
    wear = stats.weibull_min(law.wear_shape, law.wear_shift, law.wear_scale)
    times = law.time_at_hazard(-np.log1p(-LEVELS[law.p != LEVELS]))
    np.testing.assert_allclose((1 - law.p * early.cdf(times)) * wear.sf(times), 1 - LEVELS[law.p != LEVELS], rtol=1e-9)


@pytest.mark.parametrize(("law", "peer"), PEERS)
def test_a_log_density_agrees_with_scipy(law, peer):
    times = np.array([*peer.ppf(LEVELS), 0.5, 7])
    np.testing.assert_allclose(law.log_density(times), peer.logpdf(times), rtol=1e-10, atol=1e-11)
    with np.errstate(divide="ignore"):
        assert np.exp(law.log_density(np.zeros(1))) == pytest.approx(peer.pdf(0))


@pytest.mark.parametrize("law", [*BATHTUBS, Bathtub(0, 3, 0.7, 2, 2, 0)])
def test_the_bathtubs_density_is_the_slope_of_its_distribution_function(law):
    times = law.time_at_hazard(np.array([0.01, 0.2, 1, 5]))
    before, after = (np.exp(-law.cumulative_hazard(times * factor)) for factor in (1 - 1e-6, 1 + 1e-6))
    np.testing.assert_allclose(np.exp(law.log_density(times)), (before - after) / (2e-6 * times), rtol=1e-6)


def test_the_gamma_hazard_is_right_where_the_survival_function_underflows():
    times = np.array([1500, 3000, 1e6, 1e200])
    for shape in (1, 3, 60):  # S is a Poisson sum
        terms = stats.poisson.logpmf(np.arange(shape)[:, None], times / 2)
        np.testing.assert_allclose(
            GammaDistribution(shape, 2).cumulative_hazard(times), -np.logaddexp.reduce(terms), rtol=1e-12
        )
    assert GammaDistribution(2, 1).cumulative_hazard(np.array(np.inf)) == np.inf


@numba.njit
def drawn(inverses, law, hazards):
    out = hazards.copy()
    invert(inverses, law, out)
    return out


def test_tables_shift_no_distribution_function_noticeably():
    gap = FromScipy(stats.rv_histogram(([1, 0, 2], [1, 2, 5, 6]), density=False)())
    laws, unit, limit = [*(law for law, _ in PEERS), *BATHTUBS, gap], 1e-12, 1e14
    inverses = tabulate(laws, unit, limit)
    hazards = np.concatenate([np.random.default_rng(0).exponential(size=50_000), np.geomspace(1e-10, 46, 5000)])
    chance = -np.expm1(-hazards)
    for number, law in enumerate(laws):
        times = drawn(inverses, number, hazards) * unit
        with np.errstate(divide="ignore"):
            below, above = (-np.expm1(-law.cumulative_hazard(np.maximum(times + d, 0))) for d in (-unit, unit))
        assert (below - PROBABILITY_ERROR <= chance).all(), law
        assert (above + PROBABILITY_ERROR >= chance)[times < limit * unit].all(), law


def test_a_fixed_duration_is_exact():
    assert drawn(tabulate([Fixed(2.5)], 0.5, 100), 0, np.array([1e-9, 1, 40])).tolist() == [5, 5, 5]
