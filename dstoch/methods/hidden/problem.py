"""The input of a hidden fit. This module imports no kernel, so that reading a result does not load numba."""

from dataclasses import dataclass
from typing import Literal

from dstoch.methods.hidden.event_log import Logs
from dstoch.methods.hidden.net import Net

Method = Literal["iterative", "polynomial", "direct"]

DEFAULT_PRUNE = 1e-20
MAX_PROXELS = 30_000_000


@dataclass(frozen=True)
class HiddenProblem:
    """A net, its logs, and the limits on the proxels that explain them.

    A proxel is dropped if its share of the probability at an event is at most `prune`. `most_proxels` limits how many
    are created in all.
    """

    net: Net
    logs: Logs
    prune: float = DEFAULT_PRUNE
    most_proxels: int = MAX_PROXELS
