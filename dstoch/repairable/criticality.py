"""The system's state and each component's criticality (section 3.2), read off the decision diagram in a kernel."""

from typing import NamedTuple

import numpy as np
from numba import uint32
from numpy.typing import NDArray

from dstoch.core.jit import kernel, subroutine
from dstoch.core.lanes import aligned_zeros
from dstoch.core.vectormath import LANES
from dstoch.repairable.diagram import FAILED, WORKING, Diagram

MOST_TABULATED = 12  # components; up to here every state is worked out beforehand


class Evaluator(NamedTuple):
    """A row of `flags` says which components are critical, and in its next column that the system is down.

    A small system has a row for each state, numbered by the bits of its failed components. A large one has one row.
    """

    component: NDArray[np.uint32]
    child: NDArray[np.uint32]
    criticality: bool  # whether it is wanted
    working: NDArray[np.uint8]
    flags: NDArray[np.float64]
    known: NDArray[np.int64]  # for each node: twice the evaluation in which it was last reached, plus its outcome


def evaluator(diagram: Diagram, *, criticality: bool) -> Evaluator:
    n = len(diagram.names)
    states, width = 2**n if n <= MOST_TABULATED else 1, (n // LANES + 1) * LANES
    flags = aligned_zeros(states * width, np.float64).reshape(states, width)
    # Copies, because numba takes a read-only array, as Dask may deliver, for another type.
    arrays = (diagram.component.copy(), diagram.child.copy())
    made = Evaluator(*arrays, criticality, np.ones(n, np.uint8), flags, np.zeros(len(diagram.child), np.int64))
    _tabulate(made)
    return made


@kernel
def _tabulate(system: Evaluator) -> None:
    for state in range(len(system.flags)):
        for i in range(min(len(system.working), MOST_TABULATED)):
            system.working[i] = 1 - (state >> i & 1)
        evaluate(system, state)


@subroutine
def evaluate(system: Evaluator, row: int) -> None:
    """Fill a row of the flags from `working`.

    Only a component on the diagram's path can be critical, and only if its state is the system's (equation 10).
    It is critical if the branch not taken ends differently.
    """
    system.known[FAILED] += 2
    system.known[WORKING] = system.known[FAILED] + 1
    n, node = len(system.working), uint32(len(system.child) - 1)
    works = _outcome(system, node)
    for i in range(n):
        system.flags[row, i] = 0
    system.flags[row, n] = 1 - works
    while system.criticality and node > WORKING:
        component = system.component[node]
        state = system.working[component]
        if state == works:
            system.flags[row, component] = _outcome(system, system.child[node, state ^ np.uint8(1)]) != works
        node = system.child[node, state]


@subroutine
def _outcome(system: Evaluator, start: np.uint32) -> int:
    """Follow the diagram to a node whose outcome is known, and note that outcome along the way."""
    now, node = system.known[FAILED], start
    while system.known[node] < now:
        node = system.child[node, system.working[system.component[node]]]
    outcome, node = system.known[node], start
    while system.known[node] < now:
        system.known[node] = outcome
        node = system.child[node, system.working[system.component[node]]]
    return int(outcome - now)
