"""python -m tools.compile_kernels [PROCESSES]: fill the kernel cache, so that no test or run waits for the compiler.

A kernel learns its argument types from its first call, so this runs small pipelines. It fails if they leave a kernel
out: add a step that calls it to `PIPELINES`.
"""

import ast
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dstoch
from dstoch.core.kernel_cache import cache_folder

ROOT = Path(__file__).parents[1]

PART = {"life": {"dist": "weibull", "scale": 5, "shape": 2}, "repair": {"dist": "exponential", "mean": 1}}
PLANT = {"kind": "availability", "horizon": 5, "structure": {"works": "a or b"}, "components": {"default": PART}}
GAMMA = {"shape": "t", "rate": "(t + 1)**2"}
CORROSION = {"model": {"type": "corrosion", "lattice": [5, 5]}, "parameters": {"nu": 0.01, "q": 1, "delta": 0.1}}
ARRIVALS = {"type": "events", "state": {"n": 0}, "events": {"arrive": {"rate": "r * t", "change": {"n": 1}}}}
MACHINE = {
    "from": ["running"],
    "to": ["running"],
    "delay": {"dist": "normal", "mean": 150, "sd": 25},
    "emit": {"defective": "p", "ok": "1 - p"},
}
NET = {"places": {"running": 1}, "transitions": {"machine": MACHINE}}
PATHS = {"kind": "simulate", "times": [1], "replications": 10}
READINGS = {"unit": ["a", "a", "a", "b", "b", "b"], "time": [1, 2, 3, 1, 2, 3]}
COUNTS = {"model": ARRIVALS, "data": READINGS | {"n": [1, 2, 5, 0, 3, 4]}, "rows": "joint", "replications": 200}

# Kernels that share helpers are in one pipeline, as a process compiles a helper once. The slowest come first.
PIPELINES = {
    "availability": {
        "small": PLANT | {"replications": 10},
        "general": PLANT | {"replications": 10, "crews": 1},
        "exact": PLANT | {"method": "exact"},
    },
    "gamma": {
        **{
            method: PATHS | {"model": {"type": "gamma", "method": method} | GAMMA}
            for method in ("exact", "piecewise", "bondesson")
        },
        "cdf": {"kind": "gamma-cdf", "time": 1, "x": [0.5]} | GAMMA,
        "cells": {"kind": "gamma-cdf", "time": 1, "x": [0.5], "method": "piecewise"} | GAMMA,
        "enclosure": {"kind": "gamma-cdf", "time": 1, "x": [0.5], "precision": 0.01} | GAMMA,
        "fit": {
            "kind": "gamma-fit",
            "data": READINGS | {"value": [1, 1.5, 3, 0.4, 2, 2.7]},
            "shape": "c * t",
            "rate": "b * (t + 1)",
        },
    },
    "point processes": {
        "corrosion": PATHS | CORROSION,
        "likelihood": {"kind": "likelihood", "parameters": {"r": 1}} | COUNTS,
        "calibrate": {"kind": "calibrate", "start": {"r": 1}, "starts": 1, "max_iterations": 2} | COUNTS,
    },
    "hidden": {
        "log": {"kind": "hidden-trace", "horizon": 5000, "parameters": {"p": 0.3}} | NET,
        **{
            method: {"kind": "hidden-fit", "data": {"from": "log"}, "method": method, "start": {"p": 0.2}}
            for method in ("iterative", "polynomial")
        },
    },
}


def find_kernels():
    """Return the full name of every kernel in the source."""
    names = set()
    for path in (ROOT / "dstoch").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for node in ast.walk(ast.parse(path.read_bytes())):
            if any(ast.unparse(mark) in ("kernel", "jit.kernel") for mark in getattr(node, "decorator_list", ())):
                names.add(f"{module}.{node.name}")
    return names


def run_pipeline(name):
    started = time.monotonic()
    with warnings.catch_warnings(action="ignore", category=dstoch.DstochWarning):
        dstoch.run({"seed": 1, "steps": PIPELINES[name]}, workers=1, quiet=True)
    print(f"Kernels for {name}: {time.monotonic() - started:.0f} s", flush=True)


def main(processes=None):
    if (folder := cache_folder()) is None:
        sys.exit("There is no private, writable folder for the kernel cache. Set DSTOCH_CACHE_DIR.")
    started = time.time()
    processes = min(int(processes or os.cpu_count() or 1), len(PIPELINES))
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(run_pipeline, PIPELINES))
    # Both writing and loading a kernel set the time of its file.
    used = {file.name.rpartition("-")[0] for file in folder.glob("*.kernel") if file.stat().st_mtime >= started}
    if missing := sorted(find_kernels() - used):
        sys.exit(f"No pipeline in {__file__} calls these kernels, or they cannot be cached: {', '.join(missing)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
