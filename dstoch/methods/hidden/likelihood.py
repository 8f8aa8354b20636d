"""The likelihood of logs under a net, by the forward-backward algorithm on the graph of proxels.

`check_logs` checks that a net can explain its logs, decides whether their times count as rounded, and explains a
failure.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.errors import InputError, some_of
from dstoch.core.jit import kernel
from dstoch.core.vectormath import exp
from dstoch.methods.hidden.delays import ObservedDelay, observed_delays
from dstoch.methods.hidden.event_log import StepIndex, apparent_resolution, apparent_step
from dstoch.methods.hidden.net import Indices
from dstoch.methods.hidden.problem import HiddenProblem
from dstoch.methods.hidden.proxels import ProxelGraph, TooManyProxels

_LOWER_THRESHOLDS = (1e-60, 1e-150, 0.0)  # thresholds to try before a log is called impossible
_CALLS_BEFORE_SHRINKING = 40  # after this many, a graph that grew large for other points is built afresh


class ForwardBackward:
    """The forward and backward passes over one graph, with the exact distributions of the delays.

    `run` sets `loglik`; `dropped`, the shares of probability that pruning lost, summed over the steps; and
    `impossible_step`, the first step that has no probability, if there is one.
    """

    def __init__(self, problem: HiddenProblem, table: StepIndex, graph: ProxelGraph) -> None:
        self._net, self._resolution = problem.net, problem.logs.resolution
        self._log_orders = float(table.log_orders.sum())
        self.graph, steps = graph, len(table.schedule.gap)
        self.weights, self.mass = np.empty(graph.size), np.empty(graph.proxels)
        self.shifts, self.totals = np.empty(steps), np.empty(steps)
        self._hazard, self._density = np.zeros((2, len(graph.clock_age)))
        self._delays: list[ObservedDelay | None] = [None] * len(problem.net.transitions)
        self._ages: dict[int, tuple[Ints, Floats, Ints | slice]] = {}
        self.loglik, self.dropped, self.impossible_step = -math.inf, 0.0, graph.impossible_step

    def run(self, point: Floats) -> float:
        """Run the forward pass at a point, and return the log likelihood."""
        graph, edges = self.graph, self.graph.edges
        if graph.impossible_step is not None:
            self.dropped = 1.0
            return -math.inf
        if self._net.timing_unknowns or self._delays[0] is None:
            self._weigh(observed_delays(self._net, point, self._resolution))
        self.probabilities = self._net.probabilities(point)
        steps, self.dropped = _forward(
            *graph.index[:2], edges.source, edges.target, edges.cell, self.weights, self.probabilities.ravel(),
            self.mass, self.totals,
        )  # fmt: skip
        self.impossible_step = steps if steps < len(self.totals) else None
        self.loglik = float(np.log(self.totals).sum()) + self.offset if self.impossible_step is None else -math.inf
        return self.loglik

    def _weigh(self, wanted: Sequence[ObservedDelay]) -> None:
        """Recompute the weights of the edges, if any delay has changed."""
        changed = [number for number, delay in enumerate(wanted) if delay != self._delays[number]]
        for number in changed:
            clocks, ages, places = self._ages.get(number) or self._ages_of(number)
            hazard, density = wanted[number].at(ages)
            self._hazard[clocks], self._density[clocks] = hazard[places], density[places]
        if changed:
            graph, index = self.graph, self.graph.index
            _weigh_edges(
                index.first_edge, graph.edges.source, graph.edges.clock, index.first_running, index.running,
                graph.clock_previous, self._hazard, self._density, self.weights, self.shifts,
            )  # fmt: skip
            self._delays, self.offset = list(wanted), float(self.shifts.sum()) - self._log_orders

    def _ages_of(self, transition: int) -> tuple[Ints, Floats, Ints | slice]:
        """Return a transition's clocks, their distinct ages, and each clock's index into those ages."""
        clocks = np.flatnonzero(self.graph.clock_transition == transition)
        ages = self.graph.clock_age[clocks]
        distinct, places = np.unique(ages, return_inverse=True) if self._resolution else (ages, slice(None))
        if self._net.transitions[transition].delay_names:
            self._ages[transition] = clocks, distinct, places
        return clocks, distinct, places

    def posterior(self) -> tuple[Floats, Floats]:
        """Return each edge's probability and each cell's expected count, at the point of the latest run."""
        edges, counts = self.graph.edges, np.zeros(self.probabilities.shape)
        flows = np.empty(self.graph.size)
        _backward(
            self.graph.index.first_edge, edges.source, edges.target, edges.cell, self.weights,
            self.probabilities.ravel(), self.mass, self.totals, np.empty(self.graph.proxels), flows, counts.ravel(),
        )  # fmt: skip
        return flows, counts

    def gap_probabilities(self) -> Floats:
        """Return each step's probability of a gap at least as long as its own.

        Under the right net these are uniformly distributed.
        """
        graph, probabilities = self.graph, np.empty(len(self.totals))
        _gap_probabilities(*graph.index[1:4], graph.clock_previous, self._hazard, self.mass, probabilities)
        return probabilities


class HiddenLikelihood:
    """The log likelihood of a problem's logs, as a function of a valid point.

    Every call measures what pruning drops at its point, and the graph is rebuilt if that is too much. So the last bits
    of a value depend on the calls before it, and each task makes its own instance. `latest` is the pass of the latest
    call.
    """

    def __init__(self, problem: HiddenProblem, point: Floats) -> None:
        self.problem, self.table, self.threshold = problem, StepIndex(problem.logs), problem.prune
        self.crowded = False  # whether a point was skipped because it needs too many proxels
        self.rebuild([point])
        for threshold in (lower for lower in _LOWER_THRESHOLDS if lower < problem.prune):
            # Delay tables that were too rough show as a loss beyond what the threshold allows.
            allowed = 1e-9 + 10 * self.threshold * self.latest.graph.size
            if self.latest.impossible_step is None and self.latest.dropped <= allowed:
                break
            before, self.threshold = self.threshold, threshold
            try:
                self.rebuild([point])
            except TooManyProxels:
                self.threshold = before
                break
        self._smallest = self.latest.graph.size
        self.loglik = self.latest.loglik

    def rebuild(self, points: Sequence[Floats]) -> None:
        """Build a graph that suits all the points, and run it at the first."""
        net, logs = self.problem.net, self.problem.logs
        graph = ProxelGraph(net, logs, self.table, points, self.threshold, self.problem.most_proxels)
        self.latest, self._calls = ForwardBackward(self.problem, self.table, graph), 0
        self.latest.run(points[0])
        usual = self.latest.dropped if self.latest.impossible_step is None else 0
        self.tolerance = max(math.sqrt(self.problem.prune), min(100 * usual, 0.1))

    def __call__(self, point: Floats) -> float:
        self._calls += 1
        last = self.latest
        last.run(point)
        oversized = self._calls > _CALLS_BEFORE_SHRINKING and last.graph.size > 2 * self._smallest
        if last.dropped > self.tolerance or oversized:
            tolerance = self.tolerance
            try:
                self.rebuild([point])
            except TooManyProxels:
                self.crowded, self._calls = True, 0
                return -math.inf
            if self.latest.impossible_step is not None:
                self.latest, self.tolerance = last, tolerance
            elif last.dropped <= tolerance:
                self._smallest = self.latest.graph.size
        return self.latest.loglik


@kernel
def _weigh_edges(
    first_edge: Ints, source: Indices, clock: Indices, first_running: Indices, running: Indices, previous: Indices,
    hazard: Floats, density: Floats, weights: Floats, shifts: Floats,
) -> None:  # fmt: skip
    """Give each edge the density that its transition fires now and that no other fired before.

    A step's weights are divided by exp(its shift), so that they do not underflow. The probability of not firing is a
    ratio of survival functions, so the differential equation of Buchholz, Krull and Horton (2011) is not needed.
    """
    for step in range(len(shifts)):
        largest = -1e300
        for edge in range(np.uint64(first_edge[step]), np.uint64(first_edge[step + 1])):
            fired, proxel = np.uint32(clock[edge]), np.uint32(source[edge])
            weight = density[fired]
            for i in range(np.uint32(first_running[proxel]), np.uint32(first_running[proxel + np.uint32(1)])):
                other = np.uint32(running[i])
                weight += hazard[np.uint32(previous[other])] - (hazard[other] if other != fired else 0.0)
            weights[edge] = weight = weight if weight < np.inf else -np.inf
            largest = max(largest, weight)
        for edge in range(np.uint64(first_edge[step]), np.uint64(first_edge[step + 1])):
            weights[edge] -= largest
        shifts[step] = largest
    for edge in range(len(weights)):
        weights[edge] = exp(weights[edge]) if weights[edge] > -700 else 0.0


@kernel
def _forward(
    first_edge: Ints, first_proxel: Ints, source: Indices, target: Indices, cell: Indices, weights: Floats,
    probabilities: Floats, mass: Floats, totals: Floats,
) -> tuple[int, float]:  # fmt: skip
    """Give each proxel its probability given the log so far, and each step the total that normalised those.

    Return the number of steps that were possible, and the sum of the shares that went to pruned proxels.
    """
    dropped = 0.0
    for proxel in range(len(mass)):
        mass[proxel] = 0.0
    mass[1] = 1.0
    for step in range(len(totals)):
        for edge in range(np.uint64(first_edge[step]), np.uint64(first_edge[step + 1])):
            factor = weights[edge] * probabilities[np.uint32(cell[edge])]
            mass[np.uint32(target[edge])] += mass[np.uint32(source[edge])] * factor
        total, layer = 0.0, range(np.uint64(first_proxel[step + 1]), np.uint64(first_proxel[step + 2]))
        for proxel in layer:
            total += mass[proxel]
        if not total > 1e-300:
            return step, dropped + (1.0 if mass[0] > 0 else 0.0)
        scale = 1 / total
        dropped += min(mass[0] * scale, 1.0)
        for proxel in layer:
            mass[proxel] *= scale
        totals[step], mass[0] = total, 0.0
    return len(totals), dropped


@kernel
def _backward(
    first_edge: Ints, source: Indices, target: Indices, cell: Indices, weights: Floats, probabilities: Floats,
    mass: Floats, totals: Floats, future: Floats, flows: Floats, counts: Floats,
) -> None:  # fmt: skip
    """Give each edge its probability given the whole log, and sum those by cell.

    The sums are the expected counts, for which Buchholz, Krull and Horton (2011) add a variable to each proxel.
    """
    for proxel in range(len(future)):
        future[proxel] = 0.0
    future[-1] = 1.0
    for step in range(len(totals) - 1, -1, -1):
        scale = 1 / totals[step]
        for edge in range(np.uint64(first_edge[step]), np.uint64(first_edge[step + 1])):
            origin, entry = np.uint32(source[edge]), np.uint32(cell[edge])
            # The future of a proxel that cannot be reached may be likelier than any float.
            onward = min(weights[edge] * probabilities[entry] * scale * future[np.uint32(target[edge])], 1e300)
            future[origin] += onward
            flows[edge] = flow = mass[origin] * onward
            counts[entry] += flow


@kernel
def _gap_probabilities(
    first_proxel: Ints, first_running: Indices, running: Indices, previous: Indices, hazard: Floats, mass: Floats,
    probabilities: Floats,
) -> None:  # fmt: skip
    """Give each step the probability, given the steps before it, that nothing fires in its gap."""
    for step in range(len(probabilities)):
        total = 0.0
        for proxel in range(first_proxel[step], first_proxel[step + 1]):
            staying = 0.0
            for i in range(first_running[proxel], first_running[proxel + 1]):
                staying += hazard[previous[running[i]]] - hazard[running[i]]
            total += mass[proxel] * exp(min(staying, 0.0)) if staying > -700 else 0.0
        probabilities[step] = min(total, 1.0)


def check_logs(problem: HiddenProblem, point: Floats, *, may_round: bool) -> dict[str, float]:
    """Return the "resolution" that the logs need and the "size" of their graph, or refuse impossible logs.

    Times are taken as exact unless they are impossible as they stand, or they tie and some delay's density at 0 is zero
    or infinite. Then, with `may_round`, they are taken as rounded to the resolution that they show.
    """
    logs = problem.logs
    if may_round and not logs.resolution and (resolution := apparent_resolution(logs.times)):
        at_zero = [delay.at(np.zeros(1))[1] for delay in observed_delays(problem.net, point, 0)]
        if logs.gaps().all() or np.isfinite(at_zero).all():
            exact = HiddenLikelihood(problem, point)
            if exact.latest.impossible_step is None:
                return {"resolution": 0.0, "size": exact.latest.graph.size}
        problem = replace(problem, logs=replace(logs, resolution=resolution))
    return {"resolution": problem.logs.resolution, "size": require_possible(problem, point).latest.graph.size}


def require_possible(problem: HiddenProblem, point: Floats) -> HiddenLikelihood:
    """Return the likelihood built at a point, or raise an error that names the first impossible event."""
    likelihood = HiddenLikelihood(problem, point)
    if likelihood.latest.impossible_step is not None:
        raise _impossible_event_error(likelihood, point, likelihood.latest.impossible_step)
    return likelihood


def _impossible_event_error(likelihood: HiddenLikelihood, point: Floats, step: int) -> InputError:
    """Return the error that says why no hidden state can explain the event of a step."""
    problem, table = likelihood.problem, likelihood.table
    net, logs, event = problem.net, problem.logs, table.event_at(step)
    before = ProxelGraph(net, logs, table, [point], likelihood.threshold, problem.most_proxels, stop=step)
    runs = slice(table.schedule.first_run[step], table.schedule.stop_run[step])
    symbols, probabilities = table.schedule.run_symbol[runs], net.probabilities(point)
    what = " or ".join(f'"{net.symbols[symbol]}"' for symbol in symbols)
    markings = np.unique(before.markings, axis=0)[:1000]
    enabled = sorted({transition for marking in markings for transition in net.enabled(marking)})
    where = f"The rows before it leave {' or '.join(f'({net.format_marking(m)})' for m in markings[:3])}"
    if len(markings) > 3:
        where += " or another marking"
    hint = ""
    if not enabled:
        reason = f"{where}, where no transition is enabled."
    elif not probabilities[enabled][:, symbols].any():
        names = some_of(net.transitions[transition].name for transition in enabled)
        reason = f"{where}, where no enabled transition ({names}) can emit it."
    else:
        gap, emits = table.schedule.gap[step] * table.tick, np.asarray(probabilities[:, symbols].any(axis=1))
        reason = _explain_timing(problem, point, before, gap, emits)
        if (step_shown := apparent_step(logs)) > logs.resolution:
            hint = f" The times look rounded to {step_shown:g}. If they are, set resolution = {step_shown:g}."
        elif not logs.resolution:
            hint = " If the times are rounded, give their resolution."
    fix = "Correct the row or the net" + (", or change start" if net.unknowns else "")
    return logs.fault(event, f"the net cannot explain {what} at time {logs.times[event]:.10g}. {reason} {fix}.{hint}")


def _explain_timing(problem: HiddenProblem, point: Floats, before: ProxelGraph, gap: float, emits: Bools) -> str:
    """Say which delays rule out an event `gap` after the proxels of `before`. `emits` marks its possible causes."""
    net, delays = problem.net, observed_delays(problem.net, point, problem.logs.resolution)
    reasons: dict[tuple[str, str], float] = {}
    for marking, ages in zip(before.markings[:200], before.ages[:200] + gap, strict=True):
        enabled = net.enabled(marking)
        states = {number: delays[number].at(ages[number : number + 1]) for number in enabled}
        if overdue := [number for number in enabled if states[number][0][0] == np.inf]:
            reasons.setdefault((net.transitions[overdue[0]].name, "must have fired before age"), ages[overdue[0]])
            continue
        for number in (number for number in enabled if emits[number]):
            words = "has an infinite density at age" if states[number][1][0] == np.inf else "cannot fire at age"
            reasons.setdefault((net.transitions[number].name, words), ages[number])
    listed = some_of((f"{name} {words} {age:.6g}" for (name, words), age in reasons.items()), 4)
    return "Whatever caused the rows before it, the timing is wrong" + (f": {listed}." if reasons else ".")
