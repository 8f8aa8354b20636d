"""Reconstruct the hidden firings from the logs, at given values of the unknowns."""

import math
from dataclasses import replace

import numpy as np

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.core.jit import inline, kernel
from dstoch.methods.hidden.event_log import CLOSE, StepIndex
from dstoch.methods.hidden.likelihood import ForwardBackward, HiddenLikelihood, require_possible
from dstoch.methods.hidden.net import Indices
from dstoch.methods.hidden.problem import HiddenProblem
from dstoch.methods.hidden.proxels import TooManyProxels

_STRICTER = 1e-10  # the factor on the threshold with which pruning is checked
_NEGLIGIBLE = 1e-18  # a probability, given the whole log


def reconstruct_causes(problem: HiddenProblem, point: Floats, *, histograms: bool) -> dict[str, object]:
    """Return what the logs imply about each event's cause, the counts of firings and the final markings.

    "pruning_error" is the rise in log likelihood under a far lower threshold, or NaN if that needs too many proxels.
    Stores hold the result under these keys, so they must not change.
    """
    likelihood = require_possible(problem, point)
    run, table, net = likelihood.latest, likelihood.table, problem.net
    edges, shape = run.graph.edges, (len(net.transitions), len(net.symbols))
    flows, counts = run.posterior()
    # The rows of a run are alike, so each gets an equal part of it.
    runs, fired = len(table.schedule.run_size), edges.run >= 0
    places = edges.run[fired].astype(np.int64) * shape[0] + edges.cell[fired] // (shape[1] + 1)
    by_run = np.bincount(places, flows[fired], runs * shape[0]).reshape(runs, -1)
    closing = np.flatnonzero(edges.run == CLOSE)
    found: dict[str, object] = {
        "loglik": run.loglik,
        "dropped": run.dropped,
        "threshold": likelihood.threshold,
        "proxels": int(np.diff(run.graph.index.first_proxel).max()),
        "log_density": (np.log(run.totals) + run.shifts)[table.step_of_event] - table.log_orders,
        "gap_chance": run.gap_probabilities()[table.step_of_event],
        "source": (by_run / by_run.sum(axis=1, keepdims=True))[table.run_of_event],
        "counts": counts[: shape[0], : shape[1]],
        "ends": run.graph.ends,
        "end_logs": np.searchsorted(run.graph.index.first_edge[table.closings], closing, side="right") - 1,
        "end_chances": flows[closing],
        "histograms": _count_distributions(run, flows, shape) if histograms else [],
    } | _likeliest_causes(run, table)
    stricter, loglik = replace(problem, prune=likelihood.threshold * _STRICTER), run.loglik
    del likelihood, run, edges, flows, places, fired  # so that two graphs are never held at once
    try:
        return found | {"pruning_error": HiddenLikelihood(stricter, point).loglik - loglik if stricter.prune else 0.0}
    except TooManyProxels:
        return found | {"pruning_error": math.nan}


def _likeliest_causes(run: ForwardBackward, table: StepIndex) -> dict[str, object]:
    """Find the likeliest sequence of causes by Viterbi's algorithm. A proxel holds all that the future depends on."""
    graph, edges, path = run.graph, run.graph.edges, np.empty(len(run.totals), np.int32)
    with np.errstate(divide="ignore"):
        logs = np.log(run.weights) + np.log(run.probabilities).ravel()[edges.cell]
    best = np.full(graph.proxels, -np.inf)
    _viterbi(edges.source, edges.target, logs, best, np.zeros(graph.proxels, np.int32), path)
    taken, causes = path[table.step_of_event], np.empty(len(table.step_of_event), np.int64)
    by_run = taken[np.argsort(edges.run[taken], kind="stable")]
    causes[np.argsort(table.run_of_event, kind="stable")] = edges.cell[by_run] // run.probabilities.shape[1]
    return {"likeliest": causes, "likeliest_log_chance": min(float(best[-1] - np.log(run.totals).sum()), 0.0)}


@kernel
def _viterbi(source: Indices, target: Indices, logs: Floats, best: Floats, through: Indices, path: Indices) -> None:
    """Fill `path` with the edges of the likeliest path through the graph, given the edges' log weights."""
    best[1] = 0.0
    for edge in range(len(source)):
        if best[source[edge]] + logs[edge] > best[target[edge]]:
            best[target[edge]], through[target[edge]] = best[source[edge]] + logs[edge], edge
    proxel = len(best) - 1
    for step in range(len(path) - 1, -1, -1):
        path[step] = through[proxel]
        proxel = source[path[step]]


def _count_distributions(run: ForwardBackward, flows: Floats, shape: tuple[int, int]) -> list[tuple[int, Floats]]:
    """Return the distribution of the number of events, for each transition and symbol.

    Each is the least plausible count, and the probabilities from there on. Buchholz, Krull and Horton (2011), section
    3.2, add the count to each proxel. Here it is carried along the Markov chain of proxels given the whole log, which
    has few proxels and a narrow range of counts.
    """
    graph, edges = run.graph, run.graph.edges
    kept = np.flatnonzero(flows > _NEGLIGIBLE)
    masses = np.bincount(edges.source[kept], flows[kept], graph.proxels)
    masses[-1] = 1
    kept = kept[masses[edges.target[kept]] > 0]
    numbers = np.concatenate([[0], np.cumsum(masses > 0)])
    chain = (
        np.searchsorted(kept, graph.index.first_edge),
        numbers[graph.index.first_proxel],
        numbers[edges.source[kept]],
        numbers[edges.target[kept]],
        flows[kept] / masses[edges.source[kept]],
    )
    cells, width, found = edges.cell[kept], int(np.diff(chain[1]).max()), []
    for transition, symbol in np.ndindex(shape):
        counted, layers = cells == transition * (shape[1] + 1) + symbol, np.zeros((2, width, 64))
        layers[0, 0, 0], state = 1, np.array([0, 0, 0, 1])
        while state[0] < len(run.totals):
            if state[3] + 2 > layers.shape[2]:
                layers = np.concatenate([layers, np.zeros_like(layers)], axis=2)
            _propagate_counts(*chain, counted, layers, state)
        step, least, first, length = state.tolist()
        probabilities = layers[step & 1, 0, first : first + length]
        found.append((least, probabilities / probabilities.sum()))
    return found


@kernel
def _propagate_counts(
    first_edge: Ints, first_proxel: Ints, source: Ints, target: Ints, probabilities: Floats, counted: Bools,
    layers: Floats, state: Ints,
) -> None:  # fmt: skip
    """Carry the distribution of the number of `counted` edges through the steps, while `layers` has room.

    `state` holds the step, the least count, its column in a layer, and the number of counts from there on.
    """
    step, least, first, length, work = state[0], state[1], state[2], state[3], 0
    while step < len(first_edge) - 1 and length + 2 <= layers.shape[2] and work < 3e8:
        now, then = layers[step & 1], layers[1 - (step & 1)]
        width = first_proxel[step + 2] - first_proxel[step + 1]
        for row in range(width):
            then[row, : length + 1] = 0.0
        for edge in range(first_edge[step], first_edge[step + 1]):
            given = now[source[edge] - first_proxel[step], first : first + length]
            out = then[target[edge] - first_proxel[step + 1], 1 if counted[edge] else 0 :]
            probability = probabilities[edge]
            for k in range(len(given)):
                out[k] += probability * given[k]
            work += length + 20
        first, length = 0, length + 1
        while length > 1 and _is_negligible(then, width, first + length - 1):
            length -= 1
        while length > 1 and _is_negligible(then, width, first):
            first, length = first + 1, length - 1
        step, least = step + 1, least + first
    state[0], state[1], state[2], state[3] = step, least, first, length


@inline
def _is_negligible(layer: Floats, width: int, column: int) -> bool:
    total = 0.0
    for row in range(width):
        total += layer[row, column]
    return total < _NEGLIGIBLE
