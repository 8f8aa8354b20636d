"""Simulate a net, to get a log together with the true cause of each event."""

from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats, Ints
from dstoch.core.errors import InputError
from dstoch.core.jit import kernel
from dstoch.core.streams import fill_exponentials, stream_key
from dstoch.methods.hidden.net import Net, NetArrays
from dstoch.methods.hidden.proxels import is_enabled

_DELAYS, _SYMBOLS = 0, 1  # sources of randomness


class SimulatedLog(NamedTuple):
    """One simulated log. `causes` numbers the transitions that fired. Stores hold it under these field names."""

    times: Floats
    symbols: Ints
    causes: Ints
    final: Ints  # the marking at the horizon


def exponentials(seed: int, purpose: str, replication: int, source: int, count: int) -> Floats:
    """Return the first `count` unit exponential variates of a random stream."""
    out = np.empty(-(-count // 4) * 4)
    _fill(stream_key(seed, purpose), replication, source, out)
    return out[:count]


@kernel
def _fill(key: np.uint64, replication: int, source: int, out: Floats) -> None:
    fill_exponentials(key, replication, source, 0, out)


def simulate(net: Net, point: Floats, horizon: float, seed: int, replication: int, max_events: int) -> SimulatedLog:
    """Simulate one log up to the horizon.

    A transition's n-th delay and symbol depend only on its name, so another horizon or net sees the same ones.
    """
    distributions, probabilities = net.distributions(point), net.probabilities(point)
    arcs, count = net.arcs(), len(net.transitions)
    purposes = [f"hidden transition {transition.name}" for transition in net.transitions]

    def draw(number: int, size: int) -> Floats:
        hazards = exponentials(seed, purposes[number], replication, _DELAYS, size)
        with np.errstate(over="ignore"):
            return distributions[number].time_at_hazard(hazards)

    (initial,) = _choose(probabilities[count:-1, -1], exponentials(seed, "hidden marking", replication, 0, 1))
    delays = [draw(number, 256) for number in range(count)]
    while True:
        ends, marking = np.cumsum([len(some) for some in delays]), arcs.initial[initial : initial + 1].copy()
        times, causes = np.empty(min(ends[-1], max_events + 1)), np.empty(min(ends[-1], max_events + 1), np.int64)
        firsts = np.concatenate([[0], ends[:-1]])
        cursors = firsts.copy()
        events, exhausted = _fire_transitions(
            arcs, np.concatenate(delays), cursors, ends, marking, np.empty((2, count)), horizon, times, causes
        )
        if events > max_events:
            problem = f"a log has more than {max_events:,} events by time {times[-1]:.6g}, its share of the limit."
            raise InputError(f"{problem} Use a shorter horizon or fewer replications.", "horizon")
        if exhausted < 0:
            break
        # Draw enough delays for the whole horizon, at the pace so far, and start again. Disabling uses up delays too.
        # The loop ends: the exhausted supply at least doubles, and a transition uses at most one delay per event.
        pace = min(1.2 * horizon / max(times[events - 1], 1e-300), 64)
        for number, used in enumerate(cursors - firsts):
            wanted = min(int(used * (max(pace, 2) if number == exhausted else pace)) + 64, max_events + 64)
            delays[number] = draw(number, wanted) if wanted > len(delays[number]) else delays[number]
    times, causes, symbols = times[:events].copy(), causes[:events].copy(), np.empty(events, np.int64)
    for number, purpose in enumerate(purposes):
        fired = np.flatnonzero(causes == number)
        symbols[fired] = _choose(probabilities[number], exponentials(seed, purpose, replication, _SYMBOLS, len(fired)))
    return SimulatedLog(times, symbols, causes, marking[0])


def _choose(probabilities: Floats, variates: Floats) -> Ints:
    """Draw an index with the given probabilities for each exponential variate."""
    return np.asarray(np.searchsorted(np.cumsum(probabilities), np.exp(-variates) * probabilities.sum()))


@kernel
def _fire_transitions(
    arcs: NetArrays, delays: Floats, cursors: Ints, ends: Ints, marking: Ints, clocks: Floats, horizon: float,
    times: Floats, causes: Ints,
) -> tuple[int, int]:  # fmt: skip
    """Fire transitions up to the horizon, taking each one's delays from `cursors` up to `ends`.

    Return the number of events, and the transition that ran out of delays, or else -1.
    """
    due, left, now = clocks[0], clocks[1], 0.0  # when each enabled transition fires; what is left of a paused delay
    due[:], left[:] = -1.0, -1.0
    for event in range(len(times)):
        fired = -1
        for transition in range(len(due)):
            if not is_enabled(arcs, transition, marking, 0):
                if due[transition] >= 0 and arcs.keeps_age[transition]:
                    left[transition] = due[transition] - now
                due[transition] = -1.0
                continue
            if due[transition] < 0:
                if left[transition] < 0:
                    if cursors[transition] == ends[transition]:
                        return event, transition
                    left[transition] = max(delays[cursors[transition]], 0.0)
                    cursors[transition] += 1
                due[transition], left[transition] = now + left[transition], -1.0
            if fired < 0 or due[transition] < due[fired]:
                fired = transition
        if fired < 0 or due[fired] > horizon:
            return event, -1
        now, due[fired] = due[fired], -1.0
        times[event], causes[event] = now, fired
        for place in range(marking.shape[1]):
            marking[0, place] += arcs.change[fired, place]
    return len(times), causes[-1]
