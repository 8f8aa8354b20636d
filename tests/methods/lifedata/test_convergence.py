"""A search that stops early is reported, or finished by another method."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

from dstoch import InputError
from dstoch.fitting import profile
from dstoch.fitting.autodiff import Dual
from dstoch.methods.lifedata import bounds, goodness, nonparametric, weibull
from dstoch.methods.lifedata.families import LIFE_FAMILIES
from tests.methods.lifedata.samples import PLANS, fit, sample


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("name", ["weibull", "normal"])
def test_ordinary_data_converge(name, plan):
    assert "converge" not in fit(sample(name, plan), name).attrs["warnings"]


@pytest.mark.parametrize(
    ("module", "cap"), [(profile, "_MAX_POINTS"), (bounds, "_MAX_ROUNDS")], ids=["parameters", "bands"]
)
def test_unfinished_bounds_are_reported(monkeypatch, module, cap):
    monkeypatch.setattr(module, cap, 1)
    assert "bounds did not converge" in fit(sample("lognormal"), "lognormal").attrs["warnings"]


def test_an_unfinished_turnbull_estimate_is_reported(monkeypatch):
    monkeypatch.setattr(nonparametric, "_MAX_EM_STEPS", 0)
    monkeypatch.setattr(nonparametric, "_MAX_QUASI_NEWTON_STEPS", 1)
    result = fit(sample("weibull", "inspected once"), "weibull", bounds="none")
    assert "Turnbull's estimate did not converge" in result.attrs["warnings"]


def test_an_unfinished_likelihood_ratio_is_reported(monkeypatch):
    search = goodness.maximise_batch
    monkeypatch.setattr(goodness, "maximise_batch", lambda *args, **keys: search(*args, **keys | {"max_steps": 1}))
    result = fit(sample("weibull", "inspected"), "weibull", bounds="none")
    assert "chi-square test did not converge" in result.attrs["warnings"]


def test_an_unfinished_search_for_the_shift_of_a_regression_is_refused(monkeypatch):
    monkeypatch.setattr(optimize, "minimize_scalar", lambda *_, **__: SimpleNamespace(success=False))
    with pytest.raises(InputError, match="best shift did not converge"):
        fit(sample("weibull3"), "weibull3", method="regression", bounds="none")


def test_the_general_search_takes_over_from_an_unfinished_weibull_contour(monkeypatch):
    expected = fit(sample("weibull"), "weibull")
    monkeypatch.setattr(weibull, "_MAX_NEWTON_STEPS", 1)
    found = fit(sample("weibull"), "weibull")
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4)


def test_the_quantiles_of_a_bathtub_with_very_steep_wear():
    rng, family = np.random.default_rng(0), LIFE_FAMILIES["bathtub"]
    logs = rng.uniform([-8, -3, -4.6, -3, 0], [0, 3, 0, 3, 9], (500, 5))
    theta = [Dual(column[:, None]) for column in (*logs.T, rng.uniform(0, 5, 500))]
    with np.errstate(all="ignore"):
        hazard = family.cumulative_hazard(theta, family.quantile(theta, 0.6)).value
    np.testing.assert_allclose(hazard, -np.log(0.4), rtol=2e-6)
