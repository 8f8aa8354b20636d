"""What the form of a shape and a rate says about their parameters."""

from dstoch.core.expression import Expression, parse

TIME = "t"


def parameter_names(shape: str, rate: str) -> tuple[str, ...]:
    """Return the names other than t, in the order in which they first appear."""
    return tuple(name for name in dict.fromkeys((*parse(shape).names, *parse(rate).names)) if name != TIME)


def factor_names(shape: str, rate: str) -> set[str]:
    """Return the parameters that scale the whole shape or the whole rate, and so cannot pass through 0."""
    return {factor.name for text in (shape, rate) for factor in _factors(parse(text))} - {"", TIME}


def positive_names(shape: str, rate: str) -> set[str]:
    """Return the parameters that must be positive. Of two factors that could both be negative, neither is."""
    factors = _factors(parse(rate))
    found = {factor.name for factor in factors} if all(f.name or _not_negative(f) for f in factors) else set()
    # A shape that is 0 at first rises only if it is positive. One such as c * exp(k * t) may be negative and rise.
    factors = _factors(tree := parse(shape))
    if any(factor.name == TIME for factor in factors) and all(f.name or _not_negative(f) for f in factors):
        found |= {factor.name for factor in factors}
        if sum(TIME in factor.names for factor in factors) == 1:  # k in t**k or (t / s)**k is then positive too
            powers = [factor.operands for factor in _numerator(tree) if factor.operation == "**"]
            found |= {k.name for base, k in powers if any(factor.name == TIME for factor in _numerator(base))}
    return found - {"", TIME}


def _factors(tree: Expression) -> list[Expression]:
    """Return the operands of the outermost products, quotients and powers, but not the exponents."""
    if tree.operation in ("*", "/"):
        return [factor for operand in tree.operands for factor in _factors(operand)]
    return _factors(tree.operands[0]) if tree.operation in ("**", "sqrt") else [tree]


def _not_negative(tree: Expression) -> bool:
    """Say whether the form of an expression shows that it is never negative."""
    if tree.operation in ("+", "*", "/", "min", "max"):
        return all(map(_not_negative, tree.operands))
    if tree.operation == "**":
        return _not_negative(tree.operands[0])
    return tree.operation in ("number", "exp", "abs", "sqrt") or tree.name == TIME


def _numerator(tree: Expression) -> list[Expression]:
    """Return the factors of an expression's numerator."""
    above = {"*": tree.operands, "/": tree.operands[:1]}.get(tree.operation)
    return [factor for operand in above for factor in _numerator(operand)] if above else [tree]
