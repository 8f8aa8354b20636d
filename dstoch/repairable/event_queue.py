"""The event queue of section 3, written plainly: the readable twin of the fast kernel."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dstoch.core.statistic import Floats
from dstoch.repairable.curves import SYSTEM_CURVES, WITH_NATVIG, OfComponent, OfSystem

# Simultaneous events are handled in this order, and then by component.
REPAIR, FAILURE, FICTIVE_REPAIR, FICTIVE_FAILURE, SAMPLE = range(5)


class Period(NamedTuple):
    """A life or a repair: how long it lasts, and how long it would have lasted with a fictive minimal action."""

    real: float
    fictive: float


def follow_path(
    works: Callable[[Sequence[bool]], bool], periods: Sequence[Iterator[Period]], times: Sequence[float]
) -> tuple[Floats, Floats]:
    """Return the system's curves (curve, time) and the components' (curve, component, time) on one path.

    `works` is the structure function. Each component's periods are a life, a repair, a life, and so on.
    """
    n = len(periods)
    system, components = np.zeros((SYSTEM_CURVES, len(times))), np.zeros((WITH_NATVIG, n, len(times)))
    state, failures, caused, after_failure, after_repair = [True] * n, *np.zeros((4, n))
    queue = [(times[0], SAMPLE, 0)]

    def begin_period(i: int, now: float) -> None:
        period = next(periods[i])
        heapq.heappush(queue, (now + period.real, FAILURE if state[i] else REPAIR, i))
        heapq.heappush(queue, (now + period.fictive, FICTIVE_FAILURE if state[i] else FICTIVE_REPAIR, i))

    def critical(i: int) -> bool:
        return works([*state[:i], True, *state[i + 1 :]]) and not works([*state[:i], False, *state[i + 1 :]])

    for i in range(n):
        begin_period(i, 0)
    now, j = 0.0, 0
    while j < len(times):
        time, kind, i = heapq.heappop(queue)
        down, criticality = not works(state), np.array([critical(k) for k in range(n)])
        weights = np.array([after_failure, after_repair, after_failure + after_repair])  # (30)

        share = (time - now) / (times[j] - times[j - 1]) if j else 0
        system[OfSystem.DOWN_INTERVAL, j] += share * down  # (13)
        components[OfComponent.CRITICAL_INTERVAL, :, j] += share * criticality  # (14)
        components[OfComponent.FAILURES_INTERVAL, :, j] += share * failures  # (23)
        components[OfComponent.DOWN_INTERVAL, :, j] += share * np.logical_not(state)
        components[OfComponent.WEIGHT_INTERVAL :, :, j] += share * weights  # (34)
        now = time

        if kind == SAMPLE:
            system[[OfSystem.DOWN, OfSystem.FAILURES, OfSystem.HAS_FAILED], j] = down, caused.sum(), caused.any()
            components[[OfComponent.CRITICAL, OfComponent.FAILURES, OfComponent.CAUSED], :, j] = (
                criticality,
                failures,
                caused,
            )
            components[OfComponent.DOWN, :, j] = np.logical_not(state)
            components[OfComponent.WEIGHT : OfComponent.WEIGHT_INTERVAL, :, j] = weights
            j += 1
            if j < len(times):
                heapq.heappush(queue, (times[j], SAMPLE, 0))
            continue
        weight = after_failure if kind in (FAILURE, FICTIVE_FAILURE) else after_repair
        weight[i] += 1 if kind in (FAILURE, REPAIR) else -1  # (32)
        if kind == FAILURE:
            failures[i] += 1
            caused[i] += criticality[i]
        if kind in (FAILURE, REPAIR):
            state[i] = not state[i]
            begin_period(i, now)
    return system, components
