"""The life of a gamma process as a distribution."""

import numpy as np
import pytest
from scipy import stats

import dstoch
from dstoch.fitting.fit import TOLERANCE
from dstoch.methods.gamma.life import first_passage
from dstoch.methods.gamma.process import Process


@pytest.mark.parametrize(("c", "power", "seen"), [(0.01, 1, 1), (2, 1, 100), (300, 1, 0.001), (1, 0.3, 1), (1, 4, 1)])
def test_the_life_of_a_gamma_process_keeps_its_relative_accuracy(c, power, seen):
    life = first_passage(Process.of(f"{c} * t**{power}", "3", {}), margin := 50 if c == 300 else 4, seen)
    hazards = np.geomspace(1e-10, 25, 40)
    times = life.time_at_hazard(hazards)
    wear = stats.gamma(c * times**power, scale=1 / 3)
    exact = np.where(hazards < 1, -np.log1p(-wear.sf(margin) * (hazards < 1)), -wear.logcdf(margin))
    np.testing.assert_allclose(exact, hazards, rtol=10 * TOLERANCE)
    slope = (life.cumulative_hazard(times * (1 + 1e-6)) - life.cumulative_hazard(times * (1 - 1e-6))) / (2e-6 * times)
    np.testing.assert_allclose(np.exp(life.log_density(times) + hazards), slope, rtol=1e-5)


def test_wear_that_levels_off_is_no_life():
    with pytest.raises(dstoch.InputError, match="may never reach the threshold"):
        first_passage(Process.of("1 - exp(-t)", "3", {}), 4, 1)


def test_the_age_at_a_hazard_is_right_where_the_wear_pauses():
    """The shape stands still at t = pi, near which Newton's method alone misses by far."""
    life = first_passage(Process.of("t + sin(t)", "3", {}), 1, 1)
    hazards = -stats.gamma(np.pi, scale=1 / 3).logcdf(1) * (1 + np.linspace(-1e-4, 1e-4, 2001))
    times = life.time_at_hazard(hazards)
    np.testing.assert_allclose(-stats.gamma(times + np.sin(times), scale=1 / 3).logcdf(1), hazards, rtol=2 * TOLERANCE)
    assert life.time_at_hazard(np.array([0, np.inf])).tolist() == [0, np.inf]
