import math

import numpy as np
import pytest

from dstoch.fitting.transforms import Domain, LogTransform, ScaledTransform, UnboundedTransform

RANGES = [(-math.inf, math.inf), (1, math.inf), (-math.inf, 5), (1, 5)]


@pytest.mark.parametrize("ends", RANGES)
def test_a_value_returns_from_its_coordinate(ends):
    scaled = [ScaledTransform(Domain(*ends, exclusive), 2, lambda: 0.5) for exclusive in (False, True)]
    for transform in (UnboundedTransform(*ends, 2), *scaled):
        assert transform.value(transform.coordinate(3.5)) == pytest.approx(3.5, rel=1e-12)
        assert transform.slope(transform.coordinate(3.5)) > 0
    for transform in scaled:
        assert tuple(map(transform.value_or_end, transform.bounds)) == ends


@pytest.mark.parametrize("ends", RANGES)
def test_only_an_infinite_coordinate_reaches_an_end(ends):
    transform = UnboundedTransform(*ends, 2)
    assert ends[0] < transform.value(-1e6) < transform.value(1e6) < ends[1]
    assert (transform.value(-math.inf), transform.value(math.inf)) == ends


def test_logarithms_keep_signs_and_held_values():
    transform = LogTransform(np.array([-2.0, 3, 4]), np.array([True, False, True]), np.array([True, True, False]))
    np.testing.assert_allclose(transform.values(transform.centre[None] + 1), [[-2 * math.e, 3, 5]])
