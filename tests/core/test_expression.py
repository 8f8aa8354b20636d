import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dstoch.core.errors import InputError
from dstoch.core.expression import COMPARISONS, parse
from dstoch.core.intervals import enclose
from dstoch.core.jit import kernel
from dstoch.core.program import assemble, evaluate


def _wider(inner):
    return st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "**", *COMPARISONS]), inner),
        st.builds("{}({})".format, st.sampled_from(["exp", "log", "sqrt", "sin", "cos", "abs", "-"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
    )


FORMULAS = st.recursive(st.sampled_from(["t", "t", "t", "0.5", "1", "2", "3", "-1", "-2", "7.3"]), _wider, max_leaves=6)


@kernel
def _by_program(program, registers):
    return evaluate(program, 0, registers)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("-2 ** 2", -4),
        ("2 ** -1", 0.5),
        ("2 ** 3 ** 2", 512),
        ("8 / 4 / 2 - 1 - 1", -1),
        ("1.5e1 * .1 + 2.", 3.5),
        ("1 < t <= 4", 1),
        ("5 < t < 9", 0),
        ("(t == 4) + (t != 4) + (t >= 5) + (t > 1)", 2),
        ("min(t, 9, 3) + max(1, t)", 7),
        ("sqrt(t) * exp(log(3)) + abs(cos(pi)) + sin(0)", 7),
        ("lambda * µ", 6),
        ("1 / 0", math.inf),
    ],
)
def test_arithmetic(text, value):
    assert parse(text).evaluate({"t": 4, "lambda": 2, "µ": 3}) == pytest.approx(value)


def test_given_values_are_folded():
    assert parse("a * b * t + exp(0)").substitute({"a": 2, "b": 3}) == parse("6 * t + 1")
    assert parse("b * t + a * b").names == ("b", "t", "a")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getpid()", "not a function: an expression is arithmetic"),
        ("t.real", 'found "."'),
        ("t ^ 2", r"Write \*\*"),
        ("2 t", "expected an operator"),
        ("0,5 * t", "decimals with a point"),
        ("(t + 1", "found the end"),
        ("", "found the end"),
        ("exp(1, 2)", "one argument"),
        ("min(1)", "two arguments"),
        ("1e999", "too large"),
        ("(" * 500 + "1" + ")" * 500, "100 deep"),
        ("-" * 500 + "1", "100 deep"),
        ("1" + "+1" * 500, "100 deep"),
        ("1" * 5000, "limit is 4,000"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@pytest.mark.slow
@given(st.text("t1e.+-*/()<=, minexp", max_size=30) | st.text(max_size=10))
@settings(max_examples=300)
def test_any_text_gives_a_value_or_a_refusal(text):
    try:
        tree = parse(text)
    except InputError:
        return
    assert isinstance(tree.evaluate(dict.fromkeys(tree.names, 1.0)), float)


@given(FORMULAS, st.floats(0, 10))
@settings(max_examples=300)
def test_a_program_gives_the_trees_value(text, t):
    program, registers = assemble([parse(text)], ["t"])
    registers[0] = t
    np.testing.assert_allclose(_by_program(program, registers), parse(text).evaluate({"t": t}), rtol=1e-9, atol=1e-12)


@given(FORMULAS, st.floats(0.01, 10), st.floats(0, 4))
@settings(max_examples=500)
def test_limits_hold_every_value(text, start, width):
    tree, t = parse(text), np.linspace(start, start + width, 101)
    low, high = enclose(tree, t[0], t[-1])
    values = np.broadcast_to(tree.evaluate({"t": t}), t.shape)[_is_defined(tree, t)]
    assert ((low <= values) & (values <= high)).all()


def _is_defined(tree, t):
    finite = np.broadcast_to(np.isfinite(tree.evaluate({"t": t})), t.shape)
    return np.all([finite, *(_is_defined(operand, t) for operand in tree.operands)], axis=0)


@pytest.mark.parametrize(
    ("text", "start", "stop", "expected"),
    [
        ("t ** -0.5", 0, 4, (0.5, math.inf)),
        ("(t - 1) ** 2", 0, 3, (0, 4)),
        ("(t - 1) ** 3", 0, 3, (-1, 8)),
        ("sin(t)", 1, 3, (math.sin(3), 1)),
        ("cos(t)", 3, 4, (-1, math.cos(4))),
        ("exp(-1e12 * (t - 2.5) ** 2)", 0, 9, (0, 1)),
        ("1 - t", 0, 1, (0, 1)),
        ("t > 2", 0, 2, (0, 0)),
    ],
)
def test_limits_are_tight_where_the_name_appears_once(text, start, stop, expected):
    np.testing.assert_allclose(enclose(parse(text).substitute({}), start, stop), expected, rtol=1e-14)
