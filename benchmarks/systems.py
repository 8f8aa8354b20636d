"""Fault trees beside SCRAM, a hundred components beside RePyability, and the cost of an event as systems grow.

python -m benchmarks.systems [FOLDER]

Each Open-PSA file in FOLDER is one tree, and so is each folder in it. Without FOLDER, some trees are generated.
"""

import itertools
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

import dstoch
from benchmarks.timing import in_turns, one_core, report
from dstoch.structure.system import compile_structure

EXPONENTIAL = {"life": {"dist": "exponential", "mean": 50}, "repair": {"dist": "exponential", "mean": 1}}
IMPORTANCE = ("birnbaum", "barlow-proschan")  # the peer has no Natvig measures
BRIDGE = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]


def cpu_seconds():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def write_tree(path, events, seed):
    """Join neighbours under random gates, level by level. A gate often takes an input of one near it as well."""
    rng, lines = np.random.default_rng(seed), []
    level = [f'<basic-event name="e{i}"/>' for i in range(events)]
    for depth in range(events):
        cuts = np.cumsum(rng.integers(2, 5, len(level)))
        groups, below, level = np.split(np.arange(len(level)), cuts[cuts < len(level) - 1]), level, []
        for group in groups:
            shared = np.clip(group[0] + rng.integers(-5, 8, rng.integers(2)), 0, len(below) - 1)
            inputs, name = [below[i] for i in sorted({*group, *shared})], f"g{len(lines)}"
            gate = "or" if depth % 2 == 0 else 'atleast min="2"' if len(inputs) > 3 else "and"
            lines.append(f'<define-gate name="{name}"><{gate}>{"".join(inputs)}</{gate.split()[0]}></define-gate>')
            level.append(f'<gate name="{name}"/>')
        if len(level) == 1:
            break
    for i, chance in enumerate(10 ** rng.uniform(-4, -2, events)):
        lines.append(f'<define-basic-event name="e{i}"><float value="{chance:.3g}"/></define-basic-event>')
    path.write_text("\n".join(['<opsa-mef><define-fault-tree name="t">', *lines, "</define-fault-tree></opsa-mef>"]))
    return [path]


def scram(files, out):
    """With cut sets of order 1 only, SCRAM does the least that it can, and gives importance for those events alone."""
    options = ["--bdd", "--probability", "true", "--importance", "true", "--limit-order", "1", "--output-path", out]
    subprocess.run(["scram", *options, *files], check=True, capture_output=True, timeout=300)
    return 1


def solve(files):
    compile_structure.cache_clear()
    return dstoch.availability({"fault_tree": files}, horizon=8760, intervals=1, method="exact", cut_sets=0)


def compare_trees(trees, scratch):
    out, tiny, totals = scratch / "report.xml", write_tree(scratch / "tiny.xml", 2, 0), np.zeros((2, 3))
    for name, files in trees.items():
        results = []
        cases = {
            "start": lambda: scram(tiny, out),
            "peer": lambda files=files: scram(files, out),
            "own start": lambda: len([solve(tiny)]),
            "own": lambda files=files, results=results: results.append(solve(files)) or 1,
        }
        try:
            seconds = in_turns(cases, rounds=3, clock=cpu_seconds)
        except (dstoch.InputError, subprocess.SubprocessError) as error:
            print(f"  {name} is left out: {error}")
            continue
        expected = float(ElementTree.parse(out).find(".//sum-of-products").get("probability"))
        assert abs(results[0]["unavailability"][-1] - expected) <= 1e-5 * expected, f"the tools disagree on {name}"
        net = np.array(
            [seconds["peer"] - np.median(seconds["start"]), seconds["own"] - np.median(seconds["own start"])]
        )
        totals += net
        times = " and ".join(f"{value:.3f}" for value in np.median(net, axis=1))
        print(f"  {name}, {results[0].sizes['component']:,} events: SCRAM and dstoch take {times} s")
    report("all the trees: time over SCRAM's", totals[1] / totals[0], "times", "3 or less")


def bridges(components):
    """Return bridges in series, as a network whose edges are the components."""
    ends = [(3 * k + a, 3 * k + b) for k in range(components // 5) for a, b in BRIDGE]
    return {"edges": {f"c{i}": pair for i, pair in enumerate(ends)}, "source": 0, "terminal": ends[-1][1]}


def trains(components):
    """Return stages in series, each with two trains of two, for dstoch and for the peer, whose nodes are components."""
    stages, edges, before = [], [], ["s"]
    for a, b, c, d in np.arange(components).reshape(-1, 4).tolist():
        stages.append(f"(c{a} and c{b} or c{c} and c{d})")
        edges += [(x, y) for x in before for y in (a, c)] + [(a, b), (c, d)]
        before = [b, d]
    return " and ".join(stages), edges + [(x, "t") for x in before]


def compare_simulators(paths, components=100, horizon=5000.0):
    import surpyval
    from repyability import RepairableRBD

    laws = [surpyval.Exponential.from_params([1 / law["mean"]]) for law in EXPONENTIAL.values()]
    units = {i: dict(zip(("reliability", "repairability"), laws, strict=True)) for i in range(components)}
    works, edges = trains(components)
    diagram, results = RepairableRBD(edges, units), {}
    options = {"engine": "numba", "curve_points": 100, "control_variate": False, "conditional": False}

    def peer():
        results["peer"] = diagram.availability(horizon, mc_samples=paths, seed=1, **options)
        return 1

    def own(label, **keys):
        results[label] = dstoch.availability(works, {"default": EXPONENTIAL}, horizon, replications=paths, **keys)
        return 1

    # The peer gives the system's curve, and each component's importance as a total over the horizon.
    asked = {
        "the system's curves": {"importance": []},
        "importance in total": {"importance": IMPORTANCE, "intervals": 1},
        "importance over time": {"importance": IMPORTANCE},
    }
    cases = {label: partial(own, label, **keys) for label, keys in asked.items()}
    seconds = in_turns({"peer": peer} | cases, rounds=3, clock=cpu_seconds)
    report(f"{components} components, {paths:,} paths: RePyability", seconds["peer"], "s")
    for label in asked:
        found = results[label].isel(time=-1)
        gap = abs(found["system_failures"] - results["peer"].system_failures / paths)
        assert gap < 4 * 2**0.5 * found["system_failures_se"], "the simulators disagree"
        target = "" if label == "importance over time" else "5 or more"  # that is more than the peer gives
        report(f"speed over RePyability: {label}", seconds["peer"] / seconds[label], "times", target)


def vote(components):
    return f"atleast({components * 97 // 100}, {', '.join(f'c{i}' for i in range(components))})"


def ladder(components):
    """Return a network that has no independent parts, so that all of it is one diagram."""
    rungs = components // 3
    ends = [(2 * k + 1, 2 * k + 2) for k in range(rungs)] + [(max(k - 2, 0), k) for k in range(1, 2 * rungs + 2)]
    return {"edges": {f"c{i}": pair for i, pair in enumerate(ends)}, "source": 0, "terminal": 2 * rungs + 1}


def cost_of_an_event(structure, components, events):
    """Time paths of two lengths, so that what a path costs whatever its events drops out."""

    def run(count):
        keys = {"replications": 2, "intervals": 1, "importance": IMPORTANCE}
        return lambda: len(
            [dstoch.availability(structure, {"default": EXPONENTIAL}, count / 4 * 51 / components, **keys)]
        )

    seconds = in_turns({"short": run(events / 10), "long": run(1.1 * events)}, rounds=3, clock=cpu_seconds)
    return 1e9 * (seconds["long"] - seconds["short"]) / events


def main(folder=None):
    with one_core(), tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", dstoch.DstochWarning)
        scratch = Path(name)
        if folder:
            trees = {p.stem: sorted(p.glob("*.xml")) or [p] for p in sorted(Path(folder).iterdir())}
            trees = {name: files for name, files in trees.items() if files[0].suffix == ".xml"}
        else:
            trees = {f"tree {k}": write_tree(scratch / f"{k}.xml", n, k) for k, n in enumerate((300, 500, 1000))}
        if shutil.which("scram"):
            compare_trees(trees, scratch)
        else:
            print("  SCRAM is not installed, so the fault trees are left out. Debian's package is scram.")
        if folder:
            return
        for paths in (300, 2000):  # the first shows a call's fixed cost
            compare_simulators(paths)
        for shape, size in itertools.product((bridges, vote, ladder), (10, 100, 1000)):
            cost = cost_of_an_event(shape(size), size, events=5e4 if shape is ladder and size > 10 else 1e7)
            report(f"an event: {shape.__name__}, {size:,} components", cost, "ns")


if __name__ == "__main__":
    main(*sys.argv[1:2])
