"""What a fit is asked. This imports no kernel, so that reading a result does not load numba."""

from dataclasses import dataclass
from typing import Literal

from dstoch.methods.hidden.event_log import Logs
from dstoch.methods.hidden.net import Net

Method = Literal["iterative", "polynomial", "direct"]

DEFAULT_PRUNE = 1e-20
MAX_PROXELS = 30_000_000


@dataclass(frozen=True)
class HiddenProblem:
    net: Net
    logs: Logs
    prune: float = DEFAULT_PRUNE
    most_proxels: int = MAX_PROXELS
