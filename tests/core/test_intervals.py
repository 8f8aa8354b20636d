from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dstoch.core.expression import COMPARISONS, parse
from dstoch.core.intervals import enclose

FORMULAS = st.recursive(
    st.sampled_from(["t", "t", "t", "0", "1", "2", "3", "0.1", "(-1)", "(-2)", "2.5", "700"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner),
        st.builds("({} {} {})".format, inner, st.sampled_from(COMPARISONS), st.sampled_from(["t", "1"])),
        st.builds("{}({})".format, st.sampled_from(["exp", "log", "sqrt", "sin", "cos", "abs", "-"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
    ),
    max_leaves=6,
)


def defined(tree, t):
    """Say where every part of an expression has a finite value."""
    return np.isfinite(tree.evaluate({"t": t}) + 0 * t) & np.all([defined(part, t) for part in tree.operands], axis=0)


@settings(max_examples=300)
@given(FORMULAS)
def test_the_limits_hold_every_value_in_a_higher_precision(text):
    rng, tree = np.random.default_rng(0), parse(text)
    low = np.append(rng.uniform(-4, 4, 60), [-1, 0, 0, 1])
    high = low + np.append(10 ** rng.uniform(-15, 1, 60), [1, 0, 1, 0])
    t = np.linspace(low.astype(np.longdouble), high, 21).clip(low, high)
    least, most = enclose(tree, low, high)
    # Parts without t are worked out once, in double precision, and are then taken as exact.
    values = tree.substitute({}).evaluate({"t": t})
    assert (((least <= values) & (values <= most)) | ~defined(tree, t.astype(float))).all()


@pytest.mark.parametrize(
    ("text", "exact"),
    [("t + 0.1", lambda t: t + Fraction(0.1)), ("1 / t", lambda t: 1 / t), ("t**3 - t * t", lambda t: t**3 - t * t)],
)
def test_rounding_is_outwards(text, exact):
    t = np.random.default_rng(1).lognormal(0, 5, 200)
    for point, least, most in zip(t, *enclose(parse(text), t, t), strict=True):
        assert Fraction(least) <= exact(Fraction(point)) <= Fraction(most)


@pytest.mark.parametrize(
    ("text", "low", "high", "limits"),
    [
        ("t**2", -1, 2, (0, 4)),
        ("t**3", -2, 1, (-8, 1)),
        ("sin(t)", 1, 2, (np.sin(1), 1)),
        ("cos(t)", 3, 4, (-1, np.cos(4))),
        ("1 / t", 0, 2, (0.5, np.inf)),
        ("1 / t", -1, 2, (-np.inf, np.inf)),
        ("sqrt(1 - t)", 0, 2, (0, 1)),
        ("log(t)", -2, -1, (np.nan, np.nan)),
        ("t > 1", 0, 1, (0, 0)),
        ("t >= 1", 0, 1, (0, 1)),
        ("1 + exp(-((t - 0.123) / 1e-12)**2)", 0, 1, (1, 2)),
    ],
)
def test_the_limits_are_tight_where_t_appears_once(text, low, high, limits):
    np.testing.assert_allclose(enclose(parse(text), low, high), limits, rtol=1e-13)
