"""Check that a net can explain its logs, decide whether their times count as rounded, and explain a failure."""

from dataclasses import replace

import numpy as np

from dstoch.core.arrays import Bools, Floats
from dstoch.core.errors import InputError, some_of
from dstoch.methods.hidden.delays import observed_delays
from dstoch.methods.hidden.event_log import apparent_resolution, apparent_step
from dstoch.methods.hidden.likelihood import HiddenLikelihood
from dstoch.methods.hidden.problem import HiddenProblem
from dstoch.methods.hidden.proxels import ProxelGraph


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
        overdue = [number for number in enabled if states[number][0][0] == np.inf]
        if overdue:
            reasons.setdefault((net.transitions[overdue[0]].name, "must have fired before age"), ages[overdue[0]])
            continue
        for number in (number for number in enabled if emits[number]):
            words = "has an infinite density at age" if states[number][1][0] == np.inf else "cannot fire at age"
            reasons.setdefault((net.transitions[number].name, words), ages[number])
    listed = some_of((f"{name} {words} {age:.6g}" for (name, words), age in reasons.items()), 4)
    return "Whatever caused the rows before it, the timing is wrong" + (f": {listed}." if reasons else ".")
