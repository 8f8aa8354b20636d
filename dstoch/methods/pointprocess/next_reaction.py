"""The kernel of declared event systems: the modified next-reaction method (Anderson, 2007), with thinning in time.

Each kind of event has a unit Poisson process of its own, and uses it up at its current rate. So a change to one rate
leaves the other kinds their random numbers, and paths stay coupled when a parameter moves.

A rate is a factor that is constant between events, times a part that depends on t. Interval arithmetic bounds that part
over a window of time. Candidates arrive at the bound, and each is kept with probability rate / bound (Lewis and
Shedler, 1979).
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64
from numpy.typing import NDArray

from dstoch.core.arrays import Bools, Floats
from dstoch.core.intervals import evaluate_interval
from dstoch.core.jit import inline, kernel, subroutine
from dstoch.core.program import Program, evaluate
from dstoch.core.streams import fill_exponentials, random_words, uniform
from dstoch.core.vectormath import from_bits, to_bits

Indices = NDArray[np.uint32]

DRAWS = 32  # exponential variates drawn together
STEPS_PER_CALL = 500_000  # the kernel then returns, so that Python can handle Ctrl-C
FIRST_MOMENT = 1e-250  # time starts here, because a rate may be infinite at 0
MAX_MISSED = 1e-9  # of FIRST_MOMENT times the rate then, which measures the events before it
_MAX_REJECTIONS = 1.0  # rejected candidates that a window may expect
_LOOSENESS = 1.25  # a window whose limits are closer than this ratio may expect more
_SIGN_CHECKS = 256  # along the horizon, where the limits cannot rule out a negative rate
_TINY, _NEVER = 1e-300, 1e300
FEW_PRODUCTS = 4  # up to so many rates of mass action, updating all beats looking up which have changed
_TAG = np.uint64(FEW_PRODUCTS - 1)  # the last bits of a time carry its event, so that finding the soonest has no branch
_DECIMALS = 1e9
_ROUNDING = 4e-16  # of a sum, relative to its terms

RUNNING, FINISHED, NEGATIVE, NOT_FINITE, NOT_INTEGRABLE, TOO_MANY, BAD_CHANGE = range(7)
PRODUCT, GENERAL, TIMED = range(3)  # the form of a rate: a number times two registers, any factor, or one with t
NOW, STEPS, RECORDED, STATUS, FAULTY_EVENT = range(5)  # the entries of `PathState.progress`
_WAITS, _THINNING = range(2)  # sources of randomness


class CompiledEvents(NamedTuple):
    """An event system, in the form that the kernel uses.

    Registers begin with the state, then t, the number 1 and a scratch value. For event k, the program has the factor at
    2k and the part with t at 2k + 1. Its changes and the events that it affects are the entries from `changes[k]` and
    `affected[k]` up to those of k + 1.
    """

    program: Program
    registers: Floats
    variables: int
    keys: NDArray[np.uint64]
    form: Indices
    coefficient: Floats
    left: Indices
    right: Indices
    changes: Indices
    target: Indices
    amount: Floats
    formula: Indices  # the program's expression for an amount
    computed: Bools  # for each event, whether its amounts are formulas
    affected: Indices
    dependent: Indices
    reopens: Bools  # beside `dependent`: whether the part with t has changed
    shifts: Floats  # for FEW_PRODUCTS, by event and other: what it adds to the other's two registers, and 1 for itself
    since: float
    max_steps: float


class PathState(NamedTuple):
    """One path in progress, with an entry for each kind of event."""

    progress: Floats
    registers: Floats
    lows: Floats
    highs: Floats
    amounts: Floats
    due: Floats
    rate: Floats  # of candidates
    remaining: Floats  # of the unit process until its next point, as of `updated`
    updated: Floats
    drawn: NDArray[np.uint64]
    draws: Floats
    window: Floats  # rows of (end, width, lower limit, upper limit)
    factors: Floats  # rows of (left register, right register, draws before), for `_run_products`


def empty_path(system: CompiledEvents) -> PathState:
    """Allocate the state of a path, marked as finished so that the kernel begins a new one."""
    events = len(system.keys)
    progress = np.zeros(5)
    progress[STATUS] = FINISHED
    registers, lows, highs = (system.registers.copy() for _ in range(3))
    due, rate, remaining, updated = np.zeros((4, events))
    drawn, draws, window = np.zeros(events, np.uint64), np.zeros((events, DRAWS)), np.zeros((events, 4))
    amounts, factors = np.zeros(len(system.amount)), np.zeros((events, 3))
    return PathState(
        progress, registers, lows, highs, amounts, due, rate, remaining, updated, drawn, draws, window, factors
    )


@kernel
def run_paths(system: CompiledEvents, path: PathState, first: int, done: int, times: Floats, out: Floats) -> int:
    """Fill `out[variable, row, time]` from row `done` on, and return the new number of finished rows.

    It may stop inside a path, for the next call to go on with, or at a fault, which is then the path's status.
    """
    effort = 0.0
    while done < out.shape[1] and effort < STEPS_PER_CALL:
        if path.progress[STATUS] == FINISHED:
            _begin(system, path, first + done, times[-1])
        before = path.progress[STEPS]
        _advance(system, path, first + done, times, out, done)
        if path.progress[STATUS] != FINISHED:
            break
        effort += path.progress[STEPS] - before + len(times) + len(system.keys)
        done += 1
    return done


@subroutine
def _begin(system: CompiledEvents, path: PathState, replication: int, horizon: float) -> None:
    """Set a path to the initial state, and schedule the first candidate of each event."""
    now = max(system.since, FIRST_MOMENT)
    path.progress[NOW], path.progress[STEPS], path.progress[RECORDED], path.progress[STATUS] = now, 0, 0, RUNNING
    for i in range(system.variables):
        path.registers[i] = system.registers[i]
    for k in range(len(system.keys)):
        path.drawn[k], path.window[k, 1] = 0, horizon
        _draw(system, path, replication, k, now)
        _update(system, path, k, now, horizon, True)


@subroutine
def _advance(system: CompiledEvents, path: PathState, replication: int, times: Floats, out: Floats, row: int) -> None:
    """Simulate a path until it ends, fails or has taken `STEPS_PER_CALL` steps, and record its state at `times`."""
    progress, due, registers, horizon = path.progress, path.due, path.registers, times[-1]
    recorded, steps = uint64(progress[RECORDED]), progress[STEPS]
    pause = min(steps + STEPS_PER_CALL, system.max_steps + 1)
    while progress[STATUS] == RUNNING and steps < pause:
        if len(system.shifts):
            steps += _run_products(system, path, replication, times[recorded], int64(pause - steps) - 1)
            if progress[STATUS] != RUNNING:
                break
        k, now = _soonest(due)
        while times[recorded] < now:
            for i in range(system.variables):
                out[i, row, recorded] = registers[i]
            recorded += uint64(1)
            if recorded == len(times):
                progress[STATUS], progress[STEPS] = FINISHED, steps
                return
        steps += 1
        progress[NOW] = now
        if system.form[k] == TIMED and not _is_kept(system, path, replication, k, now, horizon):
            continue
        _draw(system, path, replication, k, now)
        if system.computed[k]:
            _change_by_formulas(system, path, k, now)
        else:
            for i in range(system.changes[k], system.changes[k + uint64(1)]):
                registers[system.target[uint64(i)]] += system.amount[uint64(i)]
        for i in range(system.affected[k], system.affected[k + uint64(1)]):
            _update(system, path, system.dependent[uint64(i)], now, horizon, system.reopens[uint64(i)])
        if steps > system.max_steps:
            _fail(path, TOO_MANY, k)
    if progress[STATUS] == RUNNING and steps > system.max_steps:
        _fail(path, TOO_MANY, k)
    progress[RECORDED], progress[STEPS] = recorded, steps


@inline
def _soonest(due: Floats) -> tuple[int, float]:
    k, now = uint64(0), due[0]
    for i in range(uint64(1), uint64(len(due))):
        k, now = (i, due[i]) if due[i] < now else (k, now)
    return k, now


@subroutine
def _run_products(system: CompiledEvents, path: PathState, replication: int, until: float, max_steps: int) -> int:
    """Take events of mass action up to a time, and return how many.

    Each event waits for the one before. So every rate keeps its own copy of its registers, which saves looking them up.
    """
    factors, rates, shifts, events = path.factors, path.rate, system.shifts, uint64(len(path.due))
    if events > FEW_PRODUCTS or shifts.shape[2] != 3 or factors.shape[1] != 3 or path.draws.shape[1] != DRAWS:
        return 0  # never, but the compiler then takes these as known
    for j in range(events):
        factors[j, 0], factors[j, 1] = path.registers[system.left[j]], path.registers[system.right[j]]
        factors[j, 2] = path.drawn[j]
    (k, now), steps, valid, last = _soonest(path.due), 0, True, path.progress[NOW]
    while now <= until and steps < max_steps and valid:
        wait, fired, last, steps = _next_wait(system, path, replication, k), k, now, steps + 1
        now, tagged = np.inf, _NEVER
        for j in range(events):
            factors[j, 0] = left = factors[j, 0] + shifts[fired, j, 0]
            factors[j, 1] = right = factors[j, 1] + shifts[fired, j, 1]
            rate = system.coefficient[j] * left * right
            remaining = max(path.remaining[j] - (last - path.updated[j]) * rates[j], _TINY)
            remaining = remaining * (1 - shifts[fired, j, 2]) + wait * shifts[fired, j, 2]
            path.remaining[j], path.updated[j], rates[j] = remaining, last, rate
            path.due[j] = due = last + remaining / abs(rate)
            now, valid = min(now, due), valid & (rate >= 0) & (rate < np.inf)
            tagged = min(tagged, from_bits(to_bits(min(due, _NEVER)) & ~_TAG | j))
        k = uint64(to_bits(tagged) & _TAG)
    path.progress[NOW] = last
    for j in range(events):
        _check_rate(path, rates[j], j)
        for i in range(system.changes[j], system.changes[j + uint64(1)]):
            path.registers[system.target[uint64(i)]] += system.amount[uint64(i)] * (path.drawn[j] - factors[j, 2])
    return steps


@inline
def _next_wait(system: CompiledEvents, path: PathState, replication: int, k: int) -> float:
    """Return event k's next unit exponential variate."""
    drawn = path.drawn[k]
    if drawn % uint64(DRAWS) == 0:
        fill_exponentials(system.keys[k], replication, _WAITS, int64(drawn), path.draws[k])
    path.drawn[k] = drawn + uint64(1)
    return float(path.draws[k, drawn % uint64(DRAWS)])


@inline
def _draw(system: CompiledEvents, path: PathState, replication: int, k: int, now: float) -> None:
    """Take the next point of an event's unit process."""
    path.remaining[k], path.updated[k], path.rate[k] = _next_wait(system, path, replication, k), now, 0.0


@inline
def _update(system: CompiledEvents, path: PathState, k: int, now: float, horizon: float, reopen: bool) -> None:
    """Work out an event's rate in the present state, and from it when the event is next due."""
    registers, until = path.registers, np.inf
    if system.form[k] == PRODUCT:
        rate = system.coefficient[k] * registers[system.left[k]] * registers[system.right[k]]
    else:
        rate = evaluate(system.program, 2 * int64(k), registers)
        if system.form[k] == TIMED:
            rate, until = _bound(system, path, int64(k), rate, now, horizon, reopen)
    _check_rate(path, rate, k)
    remaining = max(path.remaining[k] - (now - path.updated[k]) * path.rate[k], _TINY)
    path.remaining[k], path.updated[k], path.rate[k] = remaining, now, rate
    path.due[k] = min(now + remaining / abs(rate), until)


@inline
def _check_rate(path: PathState, rate: float, k: int) -> None:
    if not 0 <= rate < np.inf:
        _fail(path, NEGATIVE if rate < 0 else NOT_FINITE, k)


@inline
def _fail(path: PathState, status: int, k: int) -> None:
    """Record a path's first fault."""
    if path.progress[STATUS] == RUNNING:
        path.progress[STATUS], path.progress[FAULTY_EVENT] = status, k


@subroutine
def _change_by_formulas(system: CompiledEvents, path: PathState, k: int, now: float) -> None:
    """Work out every amount from the state before the event, and then add them."""
    path.registers[system.variables] = now
    first, last = system.changes[k], system.changes[k + uint64(1)]
    for i in range(first, last):
        path.amounts[i] = evaluate(system.program, int64(system.formula[i]), path.registers)
        if not abs(path.amounts[i] + path.registers[system.target[i]]) < np.inf:
            _fail(path, BAD_CHANGE, k)
            return
    for i in range(first, last):
        path.registers[system.target[i]] = _decimal_sum(path.registers[system.target[i]], path.amounts[i])


@inline
def _decimal_sum(before: float, amount: float) -> float:
    """Add so that ten times 0.1 make 1, or a rate such as `x < 1` would allow one event too many."""
    total = before + amount
    decimal = np.rint(total * _DECIMALS) / _DECIMALS
    within_rounding = abs(decimal - total) <= _ROUNDING * (abs(before) + abs(amount))
    return float(decimal) if within_rounding and before != 0 and abs(total) < 1e6 else total


@subroutine
def _is_kept(system: CompiledEvents, path: PathState, replication: int, k: int, now: float, horizon: float) -> bool:
    """Decide whether what is due is an event. If it is a rejected candidate or a window's end, schedule the next."""
    at_the_end = now >= path.window[k, 0]
    if not at_the_end:
        rate = _rate_at(system, path, int64(k), evaluate(system.program, 2 * int64(k), path.registers), now)
        a, b, _, _ = random_words(system.keys[k], replication, _THINNING, int64(path.drawn[k]))
        if path.progress[STATUS] == RUNNING and uniform(a, b) * path.rate[k] < rate:
            return True
        _draw(system, path, replication, k, now)
    _update(system, path, k, now, horizon, at_the_end)
    return False


@subroutine
def _rate_at(system: CompiledEvents, path: PathState, k: int, factor: float, time: float) -> float:
    """Return event k's rate at a time, and record a fault if it is invalid."""
    path.registers[system.variables] = time
    rate = factor * evaluate(system.program, 2 * k + 1, path.registers)
    _check_rate(path, rate, k)
    return rate


@subroutine
def _bound(
    system: CompiledEvents, path: PathState, k: int, factor: float, now: float, horizon: float, reopen: bool
) -> tuple[float, float]:
    """Return a rate of candidates, and the time until which it is at least the true rate."""
    window = path.window[k]
    if reopen:
        window[0] = now
    if factor == 0 or now >= horizon:
        return 0.0, np.inf
    if now < window[0] and _is_tight(factor, window[2], window[3], window[0] - now, horizon):
        return max(factor * window[2], factor * window[3], 0.0), window[0]
    rate = _rate_at(system, path, k, factor, now)
    if now == FIRST_MOMENT and rate * now > MAX_MISSED:
        _fail(path, NOT_INTEGRABLE, k)
    if path.progress[STATUS] != RUNNING:
        return 0.0, np.inf
    for i in range(system.variables):
        path.lows[i] = path.highs[i] = path.registers[i]
    width, soonest = min(max(4 * window[1], 1 / rate), horizon), np.nextafter(now, np.inf)
    # The width at least halves each time, so at worst the window ends at the next float. The bound holds for any width;
    # a loose one only costs rejections, which count towards `max_steps`.
    while True:
        end = max(min(now + width, horizon), soonest)
        path.lows[system.variables], path.highs[system.variables] = now, end
        low, high = evaluate_interval(system.program, 2 * k + 1, path.lows, path.highs)
        if end == soonest or _is_tight(factor, low, high, end - now, horizon):
            break
        # Close to a singularity at 0 the width must fall by powers of ten, which halving would take too long to do.
        width, waste = end - now, abs(factor) * (high - low) * (end - now)
        by_waste = width / np.sqrt(waste) if waste > 1 else width
        width = min(width / 2, max(by_waste, np.sqrt(width) * np.sqrt(now)))
    window[0], window[1], window[2], window[3] = end, end - now, low, high
    if end == horizon and min(factor * low, factor * high) < 0:
        _rate_at(system, path, k, factor, end)  # no later window begins there
    return max(factor * low, factor * high, 0.0) if low == low else np.nan, end


@inline
def _is_tight(factor: float, low: float, high: float, width: float, horizon: float) -> bool:
    """Say whether limits on a rate over a window are close enough for thinning, and for noticing a negative rate."""
    least, most = min(factor * low, factor * high), max(factor * low, factor * high)
    tight = (most - least) * width <= _MAX_REJECTIONS or (most <= _LOOSENESS * least and most < np.inf)
    return tight and (least >= 0 or width <= horizon / _SIGN_CHECKS)
