"""Whether a net can explain its logs, whether their times must be taken as rounded, and why an event is impossible."""

from dataclasses import replace
from typing import Any

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, some_of
from dstoch.methods.hidden.delays import observed_delays
from dstoch.methods.hidden.event_log import apparent_resolution, apparent_step
from dstoch.methods.hidden.graph import ProxelGraph
from dstoch.methods.hidden.likelihood import HiddenLikelihood
from dstoch.methods.hidden.problem import HiddenProblem


def check_logs(problem: HiddenProblem, point: Floats, *, may_round: bool) -> dict[str, Any]:
    """Return the resolution that the logs need, and how many proxels they create.

    Times are exact where that makes sense. It does not if they tie and a delay has no density at 0 that is positive and
    finite, nor if they are impossible as they stand.
    """
    logs = problem.logs
    if may_round and not logs.resolution and (resolution := apparent_resolution(logs.times)):
        at_zero = [timing.at(np.zeros(1))[1] for timing in observed_delays(problem.net, point, 0)]
        if logs.gaps().all() or np.isfinite(at_zero).all():
            exact = HiddenLikelihood(problem, point)
            if exact.latest.stuck is None:
                return {"resolution": 0.0, "size": exact.latest.graph.size}
        problem = replace(problem, logs=replace(logs, resolution=resolution))
    return {"resolution": problem.logs.resolution, "size": require_possible(problem, point).latest.graph.size}


def require_possible(problem: HiddenProblem, point: Floats) -> HiddenLikelihood:
    likelihood = HiddenLikelihood(problem, point)
    if likelihood.latest.stuck is not None:
        raise _impossible(likelihood, point, likelihood.latest.stuck)
    return likelihood


def _impossible(likelihood: HiddenLikelihood, point: Floats, step: int) -> InputError:
    problem, table = likelihood.problem, likelihood.table
    net, logs, event = problem.net, problem.logs, table.event_at(step)
    before = ProxelGraph(net, logs, table, [point], likelihood.threshold, problem.most_proxels, stop=step)
    runs = slice(table.schedule.first_run[step], table.schedule.stop_run[step])
    symbols, chances = table.schedule.run_symbol[runs], net.probabilities(point)
    what = " or ".join(f'"{net.symbols[symbol]}"' for symbol in symbols)
    markings = np.unique(before.markings, axis=0)[:1000]
    enabled = sorted({transition for marking in markings for transition in net.enabled(marking)})
    where = f"The rows before it leave {' or '.join(f'({net.format_marking(m)})' for m in markings[:3])}"
    where += " or the like" * (len(markings) > 3)
    if not enabled:
        reason = f"{where}, where no transition is enabled."
    elif not chances[enabled][:, symbols].any():
        names = some_of(net.transitions[transition].name for transition in enabled)
        reason = f"{where}, where no enabled transition ({names}) can emit it."
    else:
        reason = _mistimed(
            problem, point, before, table.schedule.gap[step] * table.tick, chances[:, symbols].any(axis=1)
        )
    fix = "Correct the row or the net" + (", or change start" if net.unknowns else "")
    hint = ""
    if reason.startswith("By") and (step_shown := apparent_step(logs)) > logs.resolution:
        hint = f" The times look rounded to {step_shown:g}. If they are, set resolution = {step_shown:g}."
    elif reason.startswith("By") and not logs.resolution:
        hint = " If the times are rounded, give their resolution."
    return logs.fault(event, f"the net cannot explain {what} at time {logs.times[event]:.10g}. {reason} {fix}.{hint}")


def _mistimed(problem: HiddenProblem, point: Floats, before: ProxelGraph, gap: float, emits: Any) -> str:
    net, delays = problem.net, observed_delays(problem.net, point, problem.logs.resolution)
    reasons: dict[tuple[str, str], float] = {}
    for marking, ages in zip(before.markings[:200], before.ages[:200] + gap, strict=True):
        enabled = net.enabled(marking)
        states = {number: delays[number].at(ages[number : number + 1]) for number in enabled}
        overdue = [number for number in enabled if states[number][0][0] == np.inf]
        for number in overdue[:1]:
            reasons.setdefault((net.transitions[number].name, "must have fired before age"), ages[number])
        for number in [] if overdue else [number for number in enabled if emits[number]]:
            words = "has an infinite density at age" if states[number][1][0] == np.inf else "cannot fire at age"
            reasons.setdefault((net.transitions[number].name, words), ages[number])
    listed = some_of((f"{name} {words} {age:.6g}" for (name, words), age in reasons.items()), 4)
    return f"By every account of the rows before it, the timing is wrong{f': {listed}' * bool(reasons)}."
