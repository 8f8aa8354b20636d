"""A small version of `verification.life`."""

import numpy as np
import pytest

from tests.helpers import assert_frequencies
from tests.methods.lifedata.coverage import simulate

pytestmark = pytest.mark.slow


def test_profile_bounds_cover_and_the_test_keeps_its_size_under_censoring():
    shares = simulate("weibull", "suspended", 60, 600)
    assert shares["trials"] == 600
    covered = np.array([shares[name] for name in ("scale", "shape", "b10", "cdf")])
    assert_frequencies(np.append(covered, 1 - shares["rejected"]), 0.95, 600)


@pytest.mark.parametrize("plan", ["inspected", "late entry"])
def test_the_test_keeps_its_size_under_other_plans(plan):
    assert_frequencies(simulate("weibull", plan, 120, 150, bounds="none")["rejected"], 0.05, 150)
