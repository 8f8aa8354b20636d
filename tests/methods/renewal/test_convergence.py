"""A routine that stops short of its tolerance must report the error that is left, or refuse."""

import math

import numpy as np
import pytest
from scipy.special import digamma

import dstoch
from dstoch.core.distributions import GammaDistribution, Loglogistic, Lognormal
from dstoch.methods.renewal import equation, exact
from dstoch.methods.renewal.components import ComponentProcess
from dstoch.methods.renewal.exact import COARSE, FINE, PanelIntegrals, integrate
from dstoch.structure.logic import any_of
from tests.methods.renewal.markov import erlang_chain
from tests.methods.renewal.systems import compiled


@pytest.mark.parametrize(("budget", "converges"), [(1, False), (6, False), (1000, True)])
def test_quadrature_that_runs_out_of_panels_returns_its_error(budget, converges):
    def integrator(times):
        values, widths = np.exp(-300 * times)[None], times[:, -1] - times[:, 0]
        fine, coarse = FINE.mean(values) * widths, COARSE.mean(values[..., ::2]) * widths
        return PanelIntegrals(fine, np.abs(fine - coarse), np.zeros_like(fine))

    value, error = (array.item() for array in integrate(integrator, np.array([0.0, 1]), np.zeros(0), 1e-8, 9, budget))
    assert abs(value - 1 / 300) <= error
    assert (error < 1e-7 * value) == converges


@pytest.mark.parametrize("limit", [("MAX_CELLS", 8), ("_MAX_LEVELS", 1)])
def test_a_renewal_solution_that_meets_a_limit_returns_its_error(monkeypatch, limit):
    monkeypatch.setattr(equation, *limit)
    life, repair, times = (
        GammaDistribution(shape=4, scale=0.75),
        GammaDistribution(shape=2, scale=0.5),
        np.array([0, 0.01, 5, 30]),
    )
    solution = equation.solve_renewal.__wrapped__(life, repair, tuple(times), 1e-12)
    best, moved = solution.curves_at(life, repair, times)
    down, _ = erlang_chain(3, 1, (4, 2), times)
    assert (np.abs(best.down - down) > 1e-12 * down).any()
    assert (np.abs(best.down - down) <= 2 * np.abs(moved.down - best.down)).all()


def test_the_exact_method_warns_of_a_solution_that_has_not_converged(monkeypatch):
    monkeypatch.setattr(equation, "_MIN_CELLS", 16)
    monkeypatch.setattr(equation, "_MAX_LEVELS", 1)
    monkeypatch.setattr(equation, "MAX_CELLS", 16)
    component = {"life": {"dist": "weibull", "shape": 0.5, "scale": 3.3}, "repair": {"dist": "exponential", "mean": 1}}
    try:
        with pytest.warns(dstoch.DstochWarning, match="numerical error"):
            dstoch.availability("a or b", {"default": component}, 30, method="exact")
    finally:
        equation.solve_renewal.cache_clear()


def test_a_solution_that_has_not_converged_measures_no_bias(monkeypatch):
    component = ComponentProcess(GammaDistribution(shape=0.5, scale=7.7), GammaDistribution(shape=2, scale=0.5))
    arguments = compiled(any_of(["a", "b"])), (component, component), (0.0, 15.0, 30.0)
    assert exact.estimate_grid_biases.__wrapped__(*arguments) is not None
    solve = equation.solve_renewal
    monkeypatch.setattr(equation, "solve_renewal", lambda *given: solve(*given)._replace(error=solve(*given).table))
    assert exact.estimate_grid_biases.__wrapped__(*arguments) is None


@pytest.mark.parametrize("scale", [1e-3, 1, 1e9])
@pytest.mark.parametrize("shape", [1.00001, 1.001, 1.002, 1.01, 1.03, 2])
def test_the_long_run_means_include_a_heavy_tail(shape, scale):
    mean = scale * (math.pi / shape) / math.sin(math.pi / shape)
    gain = mean * (digamma(1) - digamma(1 - 1 / shape))
    assert equation.long_run_means(Loglogistic(shape=shape, scale=scale)) == pytest.approx((mean, gain), rel=1e-7)


@pytest.mark.parametrize("shape", [0.5, 0.999, 1])
def test_an_infinite_mean_is_found(shape):
    assert equation.long_run_means(Loglogistic(shape=shape, scale=3)) == (math.inf, math.inf)


def test_a_tail_that_cannot_be_summed_is_refused():
    with pytest.raises(dstoch.InputError, match="too heavy for its mean to be computed"):
        equation.long_run_means(Lognormal(mu=0, sigma=25.8))
