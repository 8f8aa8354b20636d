"""Timing in turns, so that a change in the machine's load meets every side alike."""

import os
import time
from contextlib import contextmanager

import numpy as np


@contextmanager
def one_core():
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def cpu_of_commands():
    return os.times().children_user + os.times().children_system


def in_turns(cases, rounds=7, clock=time.perf_counter, compiled=False):
    """Return each case's seconds a unit of work, in every round. A case returns how many units it did."""
    seconds = {name: [] for name in cases}
    for _ in range(rounds + (not compiled)):
        for name, case in cases.items():
            started = clock()
            units = case()
            seconds[name].append((clock() - started) / units)
    return {name: np.array(times[-rounds:]) for name, times in seconds.items()}  # an extra first round compiles


def report(label, values, unit="", target=""):
    """Print the median over the rounds, and the range."""
    low, median, high = (f"{float(f'{value:.3g}'):,g}" for value in np.quantile(values, [0, 0.5, 1]))
    print(f"  {label:<58}{median:>9} {unit:<7}{f'({low} to {high})':<24}{target and f'target: {target}'}".rstrip())
