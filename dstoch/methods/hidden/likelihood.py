"""The likelihood of logs under a net, as a function of the unknowns."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.methods.hidden import forward_backward as sweeps
from dstoch.methods.hidden.graph import Crowded, Graph
from dstoch.methods.hidden.log import Timetable
from dstoch.methods.hidden.problem import Problem
from dstoch.methods.hidden.timing import Timing, timings

_LAST_RESORTS = (1e-60, 1e-150, 0.0)  # thresholds to try before a log is called impossible
_PATIENCE = 40  # evaluations, after which a graph that was grown large for other parameters is given up


class Pass:
    """The exact sums over one graph. `run` sets `loglik`, `dropped`, and `stuck` if a step has no probability."""

    def __init__(self, problem: Problem, table: Timetable, graph: Graph) -> None:
        self._net, self._resolution = problem.net, problem.logs.resolution
        self._log_orders = float(table.log_orders.sum())
        self.graph, steps = graph, len(table.schedule.gap)
        self.weights, self.mass = np.empty(graph.size), np.empty(graph.proxels)
        self.shifts, self.totals = np.empty(steps), np.empty(steps)
        self._hazard, self._density = np.zeros((2, len(graph.clock_age)))
        self._timings: list[Timing | None] = [None] * len(problem.net.transitions)
        self._ages: dict[int, tuple[NDArray[Any], Floats, Any]] = {}
        self.loglik, self.dropped, self.stuck = -math.inf, 0.0, graph.stuck

    def run(self, point: Floats) -> float:
        graph, edges = self.graph, self.graph.edges
        if graph.stuck is not None:
            self.dropped = 1.0
            return -math.inf
        if self._net.timing_unknowns or self._timings[0] is None:
            self._weigh(timings(self._net, point, self._resolution))
        self.chances = self._net.chances(point)
        steps, self.dropped = sweeps.forward(
            *graph.record[:2], edges.source, edges.target, edges.cell, self.weights, self.chances.ravel(),
            self.mass, self.totals,
        )  # fmt: skip
        self.stuck = steps if steps < len(self.totals) else None
        self.loglik = float(np.log(self.totals).sum()) + self.offset if self.stuck is None else -math.inf
        return self.loglik

    def _weigh(self, wanted: Sequence[Timing]) -> None:
        changed = [number for number, timing in enumerate(wanted) if timing != self._timings[number]]
        for number in changed:
            clocks, ages, places = self._ages.get(number) or self._ages_of(number)
            hazard, density = wanted[number].at(ages)
            self._hazard[clocks], self._density[clocks] = hazard[places], density[places]
        if changed:
            graph, record = self.graph, self.graph.record
            sweeps.weigh(
                record.first_edge, graph.edges.source, graph.edges.clock, record.first_running, record.running,
                graph.clock_previous, self._hazard, self._density, self.weights, self.shifts,
            )  # fmt: skip
            self._timings, self.offset = list(wanted), float(self.shifts.sum()) - self._log_orders

    def _ages_of(self, transition: int) -> tuple[NDArray[Any], Floats, Any]:
        """Return a transition's clocks, their ages, and where each finds its age. Rounded ages repeat."""
        clocks = np.flatnonzero(self.graph.clock_transition == transition)
        ages = self.graph.clock_age[clocks]
        distinct, places = np.unique(ages, return_inverse=True) if self._resolution else (ages, slice(None))
        found = (clocks, distinct, places)
        if self._net.transitions[transition].delay_names:
            self._ages[transition] = found
        return found

    def posterior(self) -> tuple[Floats, Floats]:
        """Return each edge's probability and each cell's expected count, at the point of the latest run."""
        edges, counts = self.graph.edges, np.zeros(self.chances.shape)
        flows = np.empty(self.graph.size)
        sweeps.backward(
            self.graph.record.first_edge, edges.source, edges.target, edges.cell, self.weights, self.chances.ravel(),
            self.mass, self.totals, np.empty(self.graph.proxels), flows, counts.ravel(),
        )  # fmt: skip
        return flows, counts

    def quiet_chances(self) -> Floats:
        """Return each step's chance of a gap as long as its own. Under the right net these are uniform."""
        graph, chances = self.graph, np.empty(len(self.totals))
        sweeps.quiet(*graph.record[1:4], graph.clock_previous, self._hazard, self.mass, chances)
        return chances


class Likelihood:
    """Call it with a valid point. Every run measures what pruning drops there, and a graph that drops much is regrown.

    Its bits depend on the calls before, so each task makes its own. `latest` is the pass of the latest call.
    """

    def __init__(self, problem: Problem, point: Floats) -> None:
        self.problem, self.table, self.threshold = problem, Timetable(problem.logs), problem.prune
        self.crowded = False  # whether a point was passed over for its proxels
        self.regrow([point])
        for threshold in (resort for resort in _LAST_RESORTS if resort < problem.prune):
            # Sketches that were too rough show as a loss beyond what the threshold allows.
            if self.latest.stuck is None and self.latest.dropped <= 1e-9 + 10 * self.threshold * self.latest.graph.size:
                break
            before, self.threshold = self.threshold, threshold
            try:
                self.regrow([point])
            except Crowded:
                self.threshold = before
                break
        self._smallest = self.latest.graph.size
        self.loglik = self.latest.loglik

    def regrow(self, points: Sequence[Floats]) -> None:
        """Grow a graph that suits all the points, and run it at the first."""
        net, logs = self.problem.net, self.problem.logs
        graph = Graph(net, logs, self.table, points, self.threshold, self.problem.most_proxels)
        self.latest, self._calls = Pass(self.problem, self.table, graph), 0
        self.latest.run(points[0])
        usual = self.latest.dropped if self.latest.stuck is None else 0
        self.tolerance = max(math.sqrt(self.problem.prune), min(100 * usual, 0.1))

    def __call__(self, point: Floats) -> float:
        self._calls += 1
        last = self.latest
        last.run(point)
        if last.dropped > self.tolerance or (self._calls > _PATIENCE and last.graph.size > 2 * self._smallest):
            tolerance = self.tolerance
            try:
                self.regrow([point])
            except Crowded:
                self.crowded, self._calls = True, 0
                return -math.inf
            if self.latest.stuck is not None:
                self.latest, self.tolerance = last, tolerance
            elif last.dropped <= tolerance:
                self._smallest = self.latest.graph.size
        return self.latest.loglik
