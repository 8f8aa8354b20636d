"""What a model says about a quantity that it simulates."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Output:
    """`step` is the distance between possible values of a count, and 0 for a continuous quantity.

    `trend` is 1 if it never falls along a path, -1 if it never rises, and otherwise 0.
    `guessed` names the fields that were read off a few runs, which readings may overrule.
    """

    description: str
    units: str
    step: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    trend: int = 0
    guessed: tuple[str, ...] = ()
