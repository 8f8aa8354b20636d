"""This module parses a `works` expression, such as: pump and (a or b) and atleast(2, x, y, z).

`and` binds before `or`.
"""

import re
from typing import NamedTuple

from dstoch.core.errors import InputError, point_at
from dstoch.structure.logic import Gate, all_of, any_of

MAX_DEPTH = 100

_TOKEN = re.compile(r"""(?P<word>\w[\w.-]*)|'(?P<single>[^'\n]+)'|"(?P<double>[^"\n]+)"|(?P<sign>\S)""")
_KEYWORDS = ("and", "or", "atleast", "not")
_HINTS = {
    "not": " A repair must never make the system worse, so there is no `not`.",
    "&": " Write `and`.",
    "|": " Write `or`.",
}


class _WorksToken(NamedTuple):
    kind: str  # "name", "end", or the keyword or sign itself
    text: str
    position: int


def parse_works(text: str) -> Gate:
    """Return the gate that an expression describes, or raise an `InputError` that points at the mistake."""
    parser = _WorksParser(text)
    top = parser.expression(depth=0)
    parser.take("end", "`and` or `or`")
    return top if isinstance(top, Gate) else all_of([top])


def _make_token(match: re.Match[str]) -> _WorksToken:
    text = match[match.lastgroup or 0]
    reserved = match["sign"] or (match["word"] and text.lower() in _KEYWORDS)
    return _WorksToken(text.lower() if reserved else "name", text, match.start())


class _WorksParser:
    """This is a recursive-descent parser. It holds the unread tokens in reverse, so the next one is the last."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [*map(_make_token, _TOKEN.finditer(text)), _WorksToken("end", "", len(text.rstrip()))][::-1]

    def expression(self, depth: int) -> Gate | str:
        if depth > MAX_DEPTH:
            raise self._error(self._tokens[-1], f"brackets are nested more than {MAX_DEPTH} deep.")
        alternatives = [[self._operand(depth)]]
        while self._tokens[-1].kind in ("and", "or"):
            if self._tokens.pop().kind == "or":
                alternatives.append([])
            alternatives[-1].append(self._operand(depth))
        terms = [all_of(operands) if len(operands) > 1 else operands[0] for operands in alternatives]
        return any_of(terms) if len(terms) > 1 else terms[0]

    def take(self, kind: str, expected: str) -> _WorksToken:
        """Consume the next token, which must be of this kind. `expected` describes it in the error."""
        token = self._tokens[-1]
        if token.kind != kind:
            found = f'"{token.text}"' if token.text else "the end"
            raise self._error(token, f"expected {expected}, but found {found}.{_HINTS.get(token.kind, '')}")
        return self._tokens.pop()

    def _accept(self, kind: str) -> bool:
        """Consume the next token if it is of this kind, and say whether it was."""
        if matches := self._tokens[-1].kind == kind:
            self._tokens.pop()
        return matches

    def _operand(self, depth: int) -> Gate | str:
        if self._accept("("):
            inner = self.expression(depth + 1)
            self.take(")", "`and`, `or` or a closing bracket")
            return inner
        if self._accept("atleast"):
            return self._atleast(depth)
        return self.take("name", "a component's name").text

    def _atleast(self, depth: int) -> Gate:
        """Parse the bracket that follows `atleast`."""
        self.take("(", "a bracket, as in atleast(2, a, b, c)")
        count = self.take("name", "a number, as in atleast(2, a, b, c)")
        inputs: dict[Gate | str, None] = {}
        while self._accept(","):
            start, part = self._tokens[-1], self.expression(depth + 1)
            if part in inputs:
                raise self._error(start, "this is listed twice in atleast, so it would count twice. List it once.")
            inputs[part] = None
        self.take(")", "a comma or a closing bracket")
        if not re.fullmatch("[0-9]{1,9}", count.text) or not 1 <= int(count.text) <= len(inputs):
            raise self._error(count, f"atleast needs a whole number from 1 to {len(inputs)} before its inputs.")
        return Gate(int(count.text), tuple(inputs))

    def _error(self, token: _WorksToken, problem: str) -> InputError:
        return InputError(f"at position {token.position + 1}, {problem}{point_at(self._text, token.position)}")
