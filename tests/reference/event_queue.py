"""This is the event queue of Huseby et al. (2010), written plainly: the slow twin of the availability kernels.

The equations are that paper's.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.renewal.components import ComponentProcess
from dstoch.methods.renewal.curves import DOWN_AND_CRITICAL, SYSTEM_CURVES, WITH_NATVIG, ComponentCurve, SystemCurve

# Simultaneous events are handled in this order, and then by component.
REPAIR, FAILURE, FICTIVE_REPAIR, FICTIVE_FAILURE, SAMPLE = range(5)


class Period(NamedTuple):
    """A life or a repair: how long it lasts, and how long it would have lasted with a fictive minimal action."""

    real: float
    fictive: float


def follow_path(
    works: Callable[[Sequence[bool]], bool],
    processes: Sequence[ComponentProcess],
    periods: Sequence[Iterator[Period]],
    times: Sequence[float],
    crews: int | None = None,
) -> tuple[Floats, Floats]:
    """Return the system's curves (curve, time) and the components' (curve, component, time) on one path.

    `works` is the structure function. Each component's periods are a life, a repair, a life, and so on. Whether a
    component starts failed must be certain, and then its periods begin with a repair.
    """
    n = len(periods)
    system, components = np.zeros((SYSTEM_CURVES, len(times))), np.zeros((WITH_NATVIG, n, len(times)))
    state, (failures, caused, after_failure, after_repair) = [not u.starts_failed for u in processes], np.zeros((4, n))
    queue, waiting, idle = [(times[0], SAMPLE, 0)], list[int](), crews or 0

    def begin_period(i: int, now: float) -> None:
        period = next(periods[i])
        heapq.heappush(queue, (now + period.real, FAILURE if state[i] else REPAIR, i))
        heapq.heappush(queue, (now + period.fictive, FICTIVE_FAILURE if state[i] else FICTIVE_REPAIR, i))

    def critical(i: int) -> int:
        """Under negation this can be -1."""
        return int(works([*state[:i], True, *state[i + 1 :]])) - int(works([*state[:i], False, *state[i + 1 :]]))

    for i in range(n):
        begin_period(i, 0)
    now, j, down_and_critical = 0.0, 0, np.zeros((n, len(times)))
    while j < len(times):
        time, kind, i = heapq.heappop(queue)
        down, criticality = not works(state), np.array([critical(k) for k in range(n)])
        weights = np.array([after_failure, after_repair, after_failure + after_repair])  # equation 30

        share = (time - now) / (times[j] - times[j - 1]) if j else 0
        system[SystemCurve.DOWN_INTERVAL, j] += share * down  # equation 13
        components[ComponentCurve.CRITICAL_INTERVAL, :, j] += share * criticality  # equation 14
        components[ComponentCurve.FAILURES_INTERVAL, :, j] += share * failures  # equation 23
        components[ComponentCurve.DOWN_INTERVAL, :, j] += share * np.logical_not(state)
        components[ComponentCurve.WEIGHT_INTERVAL :, :, j] += share * weights  # equation 34
        down_and_critical[:, j] += share * criticality * np.logical_not(state)
        now = time

        if kind == SAMPLE:
            system[[SystemCurve.DOWN, SystemCurve.FAILURES], j] = down, caused.sum()
            system[SystemCurve.HAS_FAILED, j] = caused.any() or system[SystemCurve.DOWN, 0]
            components[[ComponentCurve.CRITICAL, ComponentCurve.FAILURES, ComponentCurve.CAUSED], :, j] = (
                criticality,
                failures,
                caused,
            )
            components[ComponentCurve.DOWN, :, j] = np.logical_not(state)
            components[ComponentCurve.WEIGHT : ComponentCurve.WEIGHT_INTERVAL, :, j] = weights
            j += 1
            if j < len(times):
                heapq.heappush(queue, (times[j], SAMPLE, 0))
            continue
        weight = after_failure if kind in (FAILURE, FICTIVE_FAILURE) else after_repair
        weight[i] += 1 if kind in (FAILURE, REPAIR) else -1  # equation 32
        if kind not in (FAILURE, REPAIR):
            continue
        state[i] = not state[i]
        failures[i] += kind == FAILURE
        caused[i] += not down and not works(state)
        shares_crews = crews and processes[i].needs_crew
        if kind == REPAIR:
            idle += bool(shares_crews)
            begin_period(i, now)
        elif shares_crews:
            waiting.append(i)
        elif tests := processes[i].tests:
            begin_period(i, tests.first + max(math.ceil((now - tests.first) / tests.interval), 0) * tests.interval)
        else:
            begin_period(i, now)
        if idle and waiting:
            waiting.remove(
                served := min(waiting, key=lambda k: processes[k].priority)
            )  # of equals, the first to arrive
            idle -= 1
            begin_period(served, now)
    if crews:
        components[DOWN_AND_CRITICAL] = down_and_critical
    return system, components
