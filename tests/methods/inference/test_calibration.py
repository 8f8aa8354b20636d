"""The searches of a calibration say when they have not converged. The likelihoods here are exact."""

import numpy as np
import pytest

import dstoch
from dstoch.methods.inference.calibration import profiles
from dstoch.methods.inference.calibration.maximum import Peak, fisher_scoring
from dstoch.methods.inference.calibration.queries import Evaluation
from tests.helpers import ARRIVALS


def answer(search, loglik):
    """Run a search to its end."""
    try:
        queries = next(search)
        while True:
            queries = search.send([Evaluation(loglik(query.point)) for query in queries])
    except StopIteration as end:
        return end.value


def upper_limit(loglik, dimension=1):
    peak = Peak(np.zeros(dimension), 0.0, np.eye(dimension), [])
    return answer(profiles.find_limit(peak, 0, 1, 0.0, profiles.ProfileSettings([], 1.96, 1, 1)), loglik)


@pytest.mark.parametrize(("max_steps", "converged"), [(1, False), (40, True)])
def test_fisher_scoring_says_whether_it_ran_out_of_steps(max_steps, converged):
    peak = answer(fisher_scoring([np.full(2, 20.0)], np.eye(2), [], "", 1, max_steps), lambda x: -x @ x / 2)
    assert peak.converged == converged == (peak.loglik > -0.1)


@pytest.mark.parametrize(("curvature", "limit"), [(1, 1.96), (100, 0.196), (0, np.inf)])
def test_a_limit_has_converged_only_if_the_points_sufficed(monkeypatch, curvature, limit):
    found = upper_limit(lambda x: -curvature * x @ x / 2)
    assert (found.limit, found.converged) == (pytest.approx(limit), True)
    monkeypatch.setattr(profiles, "_MAX_POINTS", 1)
    assert not upper_limit(lambda x: -curvature * x @ x / 2).converged


def test_a_limit_has_not_converged_if_the_other_parameters_had_not(monkeypatch):
    def steep_ridge(x):
        return -(x[0] ** 2) / 2 - (x[1] - 30 * x[0] ** 3) ** 2 / 2

    monkeypatch.setattr(profiles, "_CORRECTIONS", 1)
    found = upper_limit(steep_ridge, 2)
    assert found.limit < 1.5
    assert not found.converged


def test_a_calibration_warns_of_an_interval_that_did_not_converge(monkeypatch):
    monkeypatch.setattr(profiles, "_MAX_POINTS", 1)
    monkeypatch.setattr(profiles, "_FIRST_STEP", 0.01)
    with pytest.warns(dstoch.DstochWarning) as caught:
        dstoch.calibrate(ARRIVALS, {"time": [1, 2], "n": [1, 3]}, {"lam": 1}, replications=200, starts=1)
    assert any("interval of lam did not converge" in str(warning.message) for warning in caught)
