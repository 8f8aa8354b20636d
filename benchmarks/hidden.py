"""The Tester on one core: the proxel pass beside its plain-Python twin, its growth with the log, and whole fits."""

import time
import tracemalloc
import warnings

import numpy as np

import dstoch
from benchmarks.timing import in_turns, one_core, report
from dstoch.methods.hidden.likelihood import HiddenLikelihood
from dstoch.steps.hidden_fit.run import build_estimator
from dstoch.steps.hidden_fit.spec import HiddenFitSpec
from tests.reference import proxels as reference_proxels

PLACES, RATES, NO_UNKNOWNS = {"running": 1}, {"p0": 0.1, "p1": 0.046}, np.zeros(0)
SECONDS_AN_EVENT = 1 / (1 / 150 + 1 / 120)


def machines(first="p0", second="p1"):
    return {
        name: {
            "from": "running",
            "to": "running",
            "delay": {"dist": "normal", "mean": mean, "sd": mean / 6},
            "emit": {"defective": chance, "ok": f"1 - ({chance})"},
        }
        for name, mean, chance in (("machine0", 150, first), ("machine1", 120, second))
    }


def log(events):
    return dstoch.hidden_trace(PLACES, machines(), horizon=events * SECONDS_AN_EVENT, parameters=RATES)


def problem(trace):
    keys = {"places": PLACES, "transitions": machines(), "data": trace, "parameters": RATES}
    return build_estimator(HiddenFitSpec.read(keys)).problem


def timed(cases, rounds):
    """Return each case's seconds of processor time a call, and its last result."""
    results = {}

    def keeping(name):
        def case():
            results[name] = cases[name]()
            return 1

        return case

    return in_turns({name: keeping(name) for name in cases}, rounds, time.process_time), results


def beside_the_twin():
    given = problem(log(7500))
    times, symbols, grown = given.logs.times.tolist(), given.logs.symbols.tolist(), HiddenLikelihood(given, NO_UNKNOWNS)
    cases = {
        "twin": lambda: reference_proxels.loglik(given.net, NO_UNKNOWNS, times, symbols, given.prune),
        "first": lambda: HiddenLikelihood(given, NO_UNKNOWNS).loglik,
        "again": lambda: grown(NO_UNKNOWNS),
    }
    seconds, logliks = timed(cases, rounds=3)
    assert np.ptp(list(logliks.values())) < 1e-7, "the passes disagree"
    report("7,500 events: plain-Python pass", seconds["twin"], "s")
    report("7,500 events: compiled pass", 1e3 * seconds["first"], "ms")
    report("7,500 events: speed over plain Python", seconds["twin"] / seconds["first"], "times", "50 or more")
    report("7,500 events: a further pass, with other probabilities", 1e3 * seconds["again"], "ms")


def whole_fits():
    trace, tied = log(7500), machines("p0", "0.126 - 0.8 * p0")
    delays = machines()
    delays["machine0"]["delay"] = {"dist": "normal", "mean": "m", "sd": "s"}
    start = {"p0": 0.07, "p1": 0.07}
    cases = {
        "iterative": lambda: dstoch.hidden_fit(PLACES, machines(), trace, start=start, method="iterative"),
        "polynomial": lambda: dstoch.hidden_fit(PLACES, tied, trace, start={"p0": 0.05}, method="polynomial"),
    }
    seconds, _ = timed(cases, rounds=3)
    report("7,500 events: whole fit by iterative", seconds["iterative"], "s", "about 1")
    report("7,500 events: whole fit by polynomial", seconds["polynomial"], "s", "10 or less")
    short, start = log(750), start | {"m": 140, "s": 35}
    seconds, _ = timed({"direct": lambda: dstoch.hidden_fit(PLACES, delays, short, start=start)}, rounds=1)
    report("750 events: whole fit by direct, with a delay's mean and sd", seconds["direct"], "s")


def growth():
    traces = {events: log(events) for events in (100_000, 1_000_000)}
    cases = {
        events: lambda trace=trace: (
            dstoch.hidden_fit(PLACES, machines(), trace, parameters=RATES, histograms=False).sizes
        )
        for events, trace in traces.items()
    }
    seconds, _ = timed(cases, rounds=2)
    peaks = {}
    for events, case in cases.items():
        tracemalloc.start()
        case()
        peaks[events] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    report("a million events: every event's cause", seconds[1_000_000], "s")
    report("a million events: time over that of 100,000", seconds[1_000_000] / seconds[100_000], "times", "about 10")
    report("a million events: most memory reserved", [peaks[1_000_000] / 1e9], "GB")
    report("a million events: memory over that of 100,000", [peaks[1_000_000] / peaks[100_000]], "times", "about 10")


def main():
    with one_core(), warnings.catch_warnings(action="error", category=dstoch.DstochWarning):
        beside_the_twin()
        whole_fits()
        growth()
