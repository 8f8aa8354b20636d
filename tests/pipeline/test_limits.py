"""Past each limit in the manual, the refusal comes within a cap on memory and on CPU time."""

import re
import resource
import signal
import zipfile
from contextlib import contextmanager

import psutil
import pytest

import dstoch
from dstoch.pipeline.load import load
from tests.helpers import ARRIVALS, events, likelihood_keys, simulate_keys

MAX_BYTES, MAX_SECONDS = 2**30, 20
UNIT = {"life": {"dist": "exponential", "mean": 9}, "repair": {"dist": "exponential", "mean": 1}}
MILLION = 10**6


@contextmanager
def capped():
    def overdue(*_):
        pytest.fail("the refusal took too long")

    limits, handler = resource.getrlimit(resource.RLIMIT_AS), signal.signal(signal.SIGPROF, overdue)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + MAX_BYTES, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, MAX_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        resource.setrlimit(resource.RLIMIT_AS, limits)
        signal.signal(signal.SIGPROF, handler)


def assert_refused(pipeline, message):
    with capped(), pytest.raises(dstoch.InputError, match=re.escape(message)):
        load(pipeline)


def plant(works="a", **changes):
    keys = {"kind": "availability", "structure": {"works": works}, "components": {"default": UNIT}}
    return keys | {"horizon": 10, "replications": 100} | changes


def series(components):
    return " and ".join(f"c{i}" for i in range(components))


def declared(model):
    return simulate_keys(model=model, parameters={})


def sweep(dimensions, values):
    keys = ("seed", "replications", "parameters.q", "parameters.nu", "parameters.delta")[:dimensions]
    return {f"d{i}": {"key": key, "values": list(range(1, values + 1))} for i, key in enumerate(keys)}


def log(**changes):
    step = {"from": ["on"], "to": ["on"], "delay": {"dist": "exponential", "mean": 1}, "emit": {"ok": 1}}
    return {"kind": "hidden-trace", "horizon": 10, "places": {"on": 1}, "transitions": {"t": step}} | changes


STEPS = {
    "lattice": (lambda: simulate_keys(model={"type": "corrosion", "lattice": [MILLION, MILLION]}), "25,000,000"),
    "replications": (lambda: simulate_keys(replications=1e15), "1,000,000,000,000"),
    "times": (lambda: simulate_keys(times={"start": 0, "stop": 1, "step": 1e-12}), "10,000"),
    "surfaces": (lambda: simulate_keys(surfaces=list(range(5000))), "1,000"),
    "readings": (lambda: likelihood_keys(data={"time": [1] * 200_000, "corroded": [1] * 200_000}), "100,000"),
    "long expression": (lambda: declared(events({"n": 0}, a=("1+" * MILLION + "1", {"n": 1}))), "4,000"),
    "deep expression": (lambda: declared(events({"n": 0}, a=("(" * 1900 + "1" + ")" * 1900, {"n": 1}))), "100"),
    "variables": (lambda: declared(ARRIVALS | {"state": {f"x{i}": 0 for i in range(5000)} | {"n": 0}}), "1,000"),
    "kinds": (lambda: declared(events({"n": 0}, **{f"e{i}": ("1", {"n": 1}) for i in range(20_000)})), "10,000"),
    "components": (lambda: plant(series(100_000)), "5,000"),
    "grid": (lambda: plant(series(1000), intervals=5000), "at most 119 intervals"),
    "brackets": (lambda: plant("(" * MILLION + "a" + ")" * MILLION), "100"),
    "events on a path": (lambda: plant(horizon=1e12), "max_events"),
    "events in all": (lambda: plant(horizon=1e6, replications=1e9), "max_events"),
    "sweep": (lambda: simulate_keys(sweep=sweep(5, 1000)), "1,000"),
    "places": (lambda: log(places={f"p{i}": 0 for i in range(5000)} | {"on": 1}), "200"),
    "logs": (lambda: log(replications=1e9), "100,000"),
}


@pytest.mark.slow
@pytest.mark.parametrize("limit", STEPS)
def test_a_step_past_a_limit(limit):
    keys, message = STEPS[limit]
    assert_refused({"steps": {"s": keys()}}, message)


def test_too_many_steps():
    assert_refused({"steps": {f"s{i}": simulate_keys() for i in range(100_000)}}, "1,000 steps")


def test_too_long_a_chain_of_steps():
    steps = {f"s{i}": simulate_keys(parameters={"from": f"s{i + 1}"}) for i in range(900)}
    assert_refused({"steps": steps}, "more than 30 steps wait")


@pytest.mark.parametrize("value", ["[" * MILLION, "{a=" * MILLION], ids=["lists", "tables"])
def test_a_pipeline_that_is_nested_too_deep(tmp_path, value):
    (tmp_path / "deep.toml").write_text(f"seed = {value}")
    assert_refused(tmp_path / "deep.toml", "nested")


@pytest.mark.parametrize(("name", "message"), [("a.toml", "10 MB"), ("a.csv", "200 MB"), ("a.xml", "200 MB")])
def test_a_file_that_is_too_large(tmp_path, name, message):
    with (path := tmp_path / name).open("wb") as file:
        file.truncate(50 * 10**9)
    step = likelihood_keys(data=str(path)) if name == "a.csv" else plant(structure={"fault_tree": str(path)})
    assert_refused(path if name == "a.toml" else {"steps": {"s": step}}, message)


def test_a_workbook_that_unpacks_to_too_much(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "")
        book.filelist[0].file_size = 2 * 10**9
    assert_refused({"steps": {"s": likelihood_keys(data=str(path))}}, "1,000 MB")


def test_a_fault_tree_that_is_nested_too_deep(tmp_path):
    gate = f"<define-gate name='top'>{'<not>' * MILLION}<event name='a'/>{'</not>' * MILLION}</define-gate>"
    (path := tmp_path / "a.xml").write_text(
        f"<opsa-mef><define-fault-tree name='t'>{gate}</define-fault-tree></opsa-mef>"
    )
    assert_refused({"steps": {"s": plant(structure={"fault_tree": str(path)})}}, "100")
