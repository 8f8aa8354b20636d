"""Symbolic calculus on an expression in t: its derivative, its leading power near 0, and a bound on its integral."""

import math

from dstoch.core.expression import COMPARISONS, Expression, constant
from dstoch.core.intervals import enclose
from dstoch.methods.gamma.forms import TIME

_ZERO, _ONE = constant(0), constant(1)


def derivative(tree: Expression) -> Expression:
    """Differentiate by t. A comparison counts as a constant, so a jump goes unseen."""
    if TIME not in tree.names or tree.operation in COMPARISONS:
        return _ZERO
    if tree.operation == "name":
        return _ONE
    u, v = tree.operands[0], tree.operands[-1]
    du, dv = derivative(u), derivative(v) if len(tree.operands) > 1 else _ZERO
    match tree.operation:
        case "+":
            return _plus(du, dv)
        case "-":
            return _plus(du, _times(constant(-1), dv))
        case "*":
            return _plus(_times(du, v), _times(u, dv))
        case "/":
            return _times(_plus(du, _times(_node("negative", tree), dv)), _node("/", _ONE, v))
        case "**":
            lowered = u if v == constant(2) else _node("**", u, _node("-", v, _ONE))
            return _plus(_times(_times(v, lowered), du), _times(_times(tree, _node("log", u)), dv))
        case "min" | "max":
            first, second = ("<=", ">") if tree.operation == "min" else (">=", "<")
            return _plus(_times(_node(first, u, v), du), _times(_node(second, u, v), dv))
    outer = {
        "negative": constant(-1),
        "exp": tree,
        "log": _node("/", _ONE, u),
        "sqrt": _node("/", constant(0.5), tree),
        "sin": _node("cos", u),
        "cos": _node("negative", _node("sin", u)),
        "abs": _node("-", _node(">=", u, _ZERO), _node("<", u, _ZERO)),
    }
    return _times(outer[tree.operation], du)


def _node(operation: str, *operands: Expression) -> Expression:
    return Expression(operation, operands)


def _plus(u: Expression, v: Expression) -> Expression:
    if u == _ZERO:
        return v
    return u if v == _ZERO else _node("+", u, v)


def _times(u: Expression, v: Expression) -> Expression:
    if _ZERO in (u, v):
        return _ZERO
    if u == _ONE:
        return v
    return u if v == _ONE else _node("*", u, v)


def leading_power(tree: Expression, reach: float) -> tuple[float, Expression]:
    """Write an expression in t alone as t^p times a factor, taking out as much of a zero or pole at 0 as shows.

    Unlike the expression, the factor then has useful limits on [0, reach].
    """
    if tree.operation == "name":
        return 1.0, _ONE
    if tree.operation not in ("+", "-", "*", "/", "**", "sqrt", "negative"):
        return 0.0, tree
    (p, u), (q, v) = leading_power(tree.operands[0], reach), leading_power(tree.operands[-1], reach)
    if tree.operation in ("*", "/"):
        return p + q if tree.operation == "*" else p - q, _node(tree.operation, u, v)
    if tree.operation == "negative":
        return p, _node("negative", u)
    if tree.operation in ("+", "-"):
        least, time = min(p, q), Expression("name", name=TIME)
        terms = (_times(_node("**", time, constant(power - least)), factor) for power, factor in ((p, u), (q, v)))
        return least, _node(tree.operation, *terms)
    exponent = constant(0.5) if tree.operation == "sqrt" else tree.operands[1]
    if exponent.operation != "number" or not enclose(u, 0, reach)[0] >= 0:
        return 0.0, tree
    return p * exponent.value, _node("**", u, exponent)


def integral_limit(tree: Expression, reach: float) -> float:
    """Return an upper limit for the integral of an expression in t over [0, reach], or inf if its form gives none."""
    power, factor = leading_power(tree, reach)
    most = float(enclose(factor, 0, reach)[1])
    if most <= 0:
        return 0.0
    if not (power > -0.999 and most < math.inf):
        return math.inf
    return float(2 * most * reach ** (power + 1) / (power + 1))  # doubled, to cover the rounding of powers
