"""Parse a `works` expression, such as: pump and (a or b) and atleast(2, x, y, z). `and` binds before `or`."""

import re
from collections.abc import Callable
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


class _Token(NamedTuple):
    kind: str  # "name", "end", or the keyword or sign itself
    text: str
    position: int


def parse_works(text: str) -> Gate:
    parser = _Parser(text)
    top = parser.alternatives(depth=0)
    parser.take("end", "`and` or `or`")
    return top if isinstance(top, Gate) else all_of([top])


def _token(match: re.Match[str]) -> _Token:
    text = match[match.lastgroup or 0]
    reserved = match["sign"] or (match["word"] and text.lower() in _KEYWORDS)
    return _Token(text.lower() if reserved else "name", text, match.start())


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._waiting = [_Token("end", "", len(text.rstrip())), *reversed([*map(_token, _TOKEN.finditer(text))])]

    def alternatives(self, depth: int) -> Gate | str:
        if depth > MAX_DEPTH:
            raise self._fault(self._waiting[-1], f"brackets are nested more than {MAX_DEPTH} deep.")
        return self._joined("or", any_of, lambda: self._joined("and", all_of, lambda: self._operand(depth)))

    def take(self, kind: str, expected: str) -> _Token:
        token = self._waiting[-1]
        if token.kind != kind:
            found = f'"{token.text}"' if token.text else "the end"
            raise self._fault(token, f"expected {expected}, but found {found}.{_HINTS.get(token.kind, '')}")
        return self._waiting.pop()

    def _accept(self, kind: str) -> bool:
        return self._waiting[-1].kind == kind and bool(self._waiting.pop())

    def _joined(
        self, word: str, join: Callable[[list[Gate | str]], Gate], operand: Callable[[], Gate | str]
    ) -> Gate | str:
        parts = [operand()]
        while self._accept(word):
            parts.append(operand())
        return join(parts) if len(parts) > 1 else parts[0]

    def _operand(self, depth: int) -> Gate | str:
        if self._accept("("):
            inner = self.alternatives(depth + 1)
            self.take(")", "`and`, `or` or a closing bracket")
            return inner
        if self._accept("atleast"):
            return self._vote(depth)
        return self.take("name", "a component's name").text

    def _vote(self, depth: int) -> Gate:
        self.take("(", "a bracket, as in atleast(2, a, b, c)")
        count = self.take("name", "a number, as in atleast(2, a, b, c)")
        inputs: dict[Gate | str, None] = {}
        while self._accept(","):
            start, part = self._waiting[-1], self.alternatives(depth + 1)
            if part in inputs:
                raise self._fault(start, "this is listed twice in atleast, so it would count twice. List it once.")
            inputs[part] = None
        self.take(")", "a comma or a closing bracket")
        if not re.fullmatch("[0-9]{1,9}", count.text) or not 1 <= int(count.text) <= len(inputs):
            raise self._fault(
                count, f"atleast needs a whole number from 1 to that of its inputs, {len(inputs)}, first."
            )
        return Gate(int(count.text), tuple(inputs))

    def _fault(self, token: _Token, problem: str) -> InputError:
        return InputError(f"at position {token.position + 1}, {problem}{point_at(self._text, token.position)}")
