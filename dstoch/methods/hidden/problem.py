"""What a fit is asked. This imports no kernel, so that reading a result does not load numba."""

from dataclasses import dataclass
from typing import Literal

from dstoch.methods.hidden.log import Logs
from dstoch.methods.hidden.net import Net

Method = Literal["iterative", "polynomial", "direct"]

PRUNE = 1e-20
MAX_PROXELS = 30_000_000


@dataclass(frozen=True)
class Problem:
    net: Net
    logs: Logs
    prune: float = PRUNE
    most_proxels: int = MAX_PROXELS
