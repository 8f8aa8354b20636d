"""This module describes the quantities that a model simulates."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Output:
    """An output is one quantity that a model simulates, with what is known of its possible values.

    `step` is the distance between possible values of a count, and 0 for a continuous quantity. `low` and `high` bound
    the values. `trend` is 1 if it never falls along a path, -1 if it never rises, and otherwise 0. `guessed` names the
    fields that were inferred from a few trial runs, which the user's readings may overrule.
    """

    description: str
    units: str
    step: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    trend: int = 0
    guessed: tuple[str, ...] = ()
