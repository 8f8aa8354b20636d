import numpy as np
import pytest
from scipy import stats

import dstoch
from tests.methods.gamma.references import PAPER, TABLE_2, Case, paper, random_case, spiked

ROUGH = pytest.mark.filterwarnings("ignore:The .df is off")


def distribution(case, x, **keys):
    return dstoch.gamma_cdf(case.shape, case.rate, case.time, x, **keys)


@pytest.mark.parametrize("total", [0.01, 0.3, 1, 2.5, 40, 1e4, 1e6])
@pytest.mark.parametrize("rate", [1e-6, 3])
def test_a_constant_rate_gives_the_gamma_distribution_far_into_both_tails(total, rate):
    exact, levels = stats.gamma(total, scale=1 / rate), [0.01, 0.3, 0.5, 0.99, 1 - 1e-9]
    x = np.unique(exact.ppf([1e-30, 1e-5, *levels]).clip(1e-250))
    result = dstoch.gamma_cdf(f"{total / 4} * t**2", rate, 2, x, quantiles=levels, laplace=[0, rate / total])
    np.testing.assert_allclose(result["cdf"], exact.cdf(x), rtol=1e-9)
    np.testing.assert_allclose(result["pdf"], exact.pdf(x), rtol=1e-8)
    np.testing.assert_allclose(result["level_quantile"], exact.ppf(levels), rtol=1e-9)
    np.testing.assert_allclose([result["mean"], result["variance"]], exact.stats(), rtol=1e-13)
    np.testing.assert_allclose(result["laplace"], [1, (1 + 1 / total) ** -total], rtol=1e-9)


@pytest.mark.parametrize("total", [0.01, 0.1, 1, 7, 100, 1e4])
def test_the_contour_is_good_to_1e_10_and_knows_its_error(total):
    case = paper(1, total)
    x = case.points()
    (cdf, pdf), result = case.cdf_and_pdf(x), distribution(case, x)
    reference_error = 2e-14 * (1 + total**0.5)
    assert (abs(result["cdf"] - cdf) < result["cdf_error"] + reference_error).all()
    assert result["cdf_error"].max() < 1e-11
    np.testing.assert_allclose(result["pdf"], pdf, rtol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_random_processes_have_their_distribution_moments_and_quantiles(seed):
    case = random_case(np.random.default_rng(seed), spike=seed % 2)
    result = distribution(case, x := case.points(), quantiles=[0.9, 0.999])
    cdf, _ = case.cdf_and_pdf([*x, *result["level_quantile"].values])
    np.testing.assert_allclose([*result["cdf"].values, 0.9, 0.999], cdf, atol=1e-10, rtol=0)
    np.testing.assert_allclose([result["mean"], result["variance"]], [case.mean, case.variance], rtol=1e-10)
    laplace = np.exp(-np.log1p(result["s"].values[:, None] / case.rates) @ case.shapes)
    np.testing.assert_allclose(result["laplace"], laplace, rtol=1e-10)


def test_a_spike_too_narrow_for_any_grid_is_found():
    case, smooth = spiked(1.2345, 1e-7, 0.05, scale=50), spiked(1.2345, 1e-7, 1, scale=50)
    cdf, _ = case.cdf_and_pdf([case.mean])
    assert abs(cdf - smooth.cdf_and_pdf([case.mean])[0]) > 1e-6
    np.testing.assert_allclose(distribution(case, [case.mean])["cdf"], cdf, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("shape", "rate", "mean", "variance"),
    [
        ("t", "(t + 1)**2", 2 / 3, 26 / 81),
        ("5 + t", "1 + (t > 1)", 1.5, 1.25),
        ("t", "1 / t", 2, 8 / 3),
        ("t", "t**0.25", 2**0.75 / 0.75, 2**1.5),
        ("t", "sqrt(t)", 2**1.5, np.inf),
        ("max(t - 1, 0)", "t", np.log(2), 0.5),
        ("sqrt(t)", "1 + sqrt(t)", np.log(1 + 2**0.5), 2 - 2**0.5),
    ],
)
def test_the_moments_are_exact_at_kinks_jumps_and_singular_starts(shape, rate, mean, variance):
    result = dstoch.gamma_cdf(shape, rate, 2, [1])
    np.testing.assert_allclose([result["mean"], result["variance"]], [mean, variance], rtol=1e-10)


@pytest.mark.parametrize(("total", "density"), [(0.5, np.inf), (1, 3), (2, 0)])
@pytest.mark.parametrize("method", ["contour", "post-widder"])
def test_the_density_at_zero(total, density, method):
    result = dstoch.gamma_cdf("t", 3, total, [0], method=method)
    assert (result["cdf"].item(), result["pdf"].item()) == (0, pytest.approx(density))


@ROUGH
@pytest.mark.parametrize(("total", "terms"), [(0.05, 100), (3, 1), (3, 3000), (2000, 2000)])
def test_post_widder_is_stable_and_tends_to_the_gamma_distribution(total, terms):
    exact = stats.gamma(total, scale=1 / 2)
    x = exact.ppf([0.05, 0.5, 0.95])
    result = dstoch.gamma_cdf("t", 2, total, x, method="post-widder", terms=terms)
    # With a constant rate, the Post-Widder terms are a negative binomial's chances.
    count = stats.nbinom(total, 2 / (2 + terms / x))
    np.testing.assert_allclose(result["cdf"], count.cdf(terms), rtol=1e-9)
    np.testing.assert_allclose(result["pdf"], count.pmf(terms) * terms / x, rtol=1e-9)
    np.testing.assert_allclose(result["cdf_error"], abs(result["cdf"] - exact.cdf(x)), atol=1e-11)
    assert result["cdf_error"].max() < (1 + total) / terms


@ROUGH
@pytest.mark.parametrize(("total", "cutoff"), [(0.5, 500), (2, 30), (4, None), (300, None)])
def test_the_piecewise_integrals_give_the_gamma_distribution_within_their_bound(total, cutoff):
    exact = stats.gamma(total, scale=1 / 2)
    x = exact.ppf([0.05, 0.5, 0.95])
    result = dstoch.gamma_cdf("t", 2, total, x, method="piecewise", cutoff=cutoff)
    assert result["truncation"] == pytest.approx((2 / result["cutoff"].item()) ** total / (np.pi * total))
    assert (abs(result["cdf"] - exact.cdf(x)) < result["truncation"]).all()
    if not cutoff:
        assert result["truncation"] < 1.01e-7
        np.testing.assert_allclose(result["pdf"], exact.pdf(x), atol=1e-5)


@ROUGH
@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"method": "post-widder", "terms": 100}, 3.7e-4),
        ({"method": "post-widder", "terms": 1000}, 3.7e-5),
        ({"method": "piecewise", "epsilon": 0.01, "cutoff": 12}, 6.9e-4),
        ({"method": "piecewise", "epsilon": 0.01, "cutoff": 50}, 1.6e-5),
    ],
)
def test_table_2(keys, error):
    result = dstoch.gamma_cdf(**PAPER, time=2, x=TABLE_2, **keys)
    found = np.abs(result["cdf"].values - paper(2).cdf_and_pdf(TABLE_2)[0]).mean()
    assert found == pytest.approx(error, rel=0.04)
    assert result["cdf_mean_error"] == pytest.approx(found, rel=1e-6)


def test_the_piecewise_method_follows_a_jump_of_the_rate():
    case = Case.of("4 * t", "1 + 2 * (t > 0.7)", 2, 4, breaks=[0.7])
    result = distribution(case, x := case.points(), method="piecewise")
    np.testing.assert_allclose(result["cdf"], case.cdf_and_pdf(x)[0], atol=1.01e-7)


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"time": 2000, "x": [1950], "method": "post-widder"}, "The cdf is off .* more terms"),
        ({"time": 0.5, "x": [2, 3], "method": "piecewise", "cutoff": 200}, "The pdf is off .* higher cutoff"),
    ],
)
def test_a_method_that_is_far_off_says_so(keys, warning):
    with pytest.warns(dstoch.DstochWarning, match=warning):
        dstoch.gamma_cdf("t", 1, **keys)


@pytest.mark.parametrize(
    ("shape", "rate", "time", "mean", "variance"),
    [
        ("1 - exp(-t)", "exp(-t)", 100, 100, np.expm1(100)),
        ("1 - exp(-t / 2)", "exp(-t / 4)", 200, 2, 100),
        ("min(t, 2)", "exp(-t)", 50, np.expm1(2), np.expm1(4) / 2),
    ],
)
def test_moments_count_growth_that_is_below_the_shapes_rounding(shape, rate, time, mean, variance):
    result = dstoch.gamma_cdf(shape, rate, time, [1])
    np.testing.assert_allclose([result["mean"], result["variance"]], [mean, variance], rtol=1e-10)
