"""The hidden parts of the store format, pinned by small stores that the first release wrote.

There is a store for every example, and for every way to wrap or join steps. tools/pin_stores.py says how one is made.
These tests use only public functions, the command line and the files that docs/store.md describes.

A result may gain settings, attributes and variables, and its wording may change. With the processor type and libraries
that wrote a store, every bit must agree. With others the last digits may differ, and so may the digest of a wave whose
items were computed.

Every store is run again and skipped. The other tests each take a choice of the stores, and all of them with
DSTOCH_ALL_PINS=1. Set that after a change to how steps are recorded, wrapped or joined.
"""

import functools
import json
import os
import shutil
import tarfile
from pathlib import Path
from typing import NamedTuple

import msgpack
import numpy as np
import pytest
from click.testing import CliRunner
from numcodecs import VLenUTF8, Zstd

import dstoch
from dstoch.cli.main import cli
from tests.helpers import ROOT
from tools.pin_stores import ARITHMETIC, STORE, arithmetic, read_pipeline

ARCHIVES = {path.name.removesuffix(".tar.gz"): path for path in sorted(ROOT.glob("tests/stores/format-1/*.tar.gz"))}
QUICK = ("distributions", "haringvliet", "targets")
WORDING = ("long_name", "warnings", "withheld")
LAST_DIGITS = 1e-4  # a search stops within its own tolerance, which is far above rounding
GAMMA_LIFE = 1e-3  # the tolerance to which a draw's life is tabulated and solved

pytestmark = pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")


def stores(*names):
    """Run a test for the named archives, or for all."""
    names = ARCHIVES if os.environ.get("DSTOCH_ALL_PINS") or not names else names
    cases = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in names]
    return pytest.mark.parametrize("pinned", cases, indirect=True)


class Pinned(NamedTuple):
    """An unpacked archive. `original` is only read, and `store` is a copy to work on."""

    pipeline: dict
    original: Path
    store: Path
    same_arithmetic: bool

    @property
    def steps(self):
        return self.pipeline["steps"]

    def sources(self, step):
        """Return the steps whose results this one takes, directly or not."""
        direct = step_record(self.original, step)["sources"]
        return set(direct).union(*map(self.sources, direct))

    def run(self, client, store, steps=None):
        return dstoch.run(self.pipeline | {"steps": steps or self.steps}, store, client, quiet=True)


@pytest.fixture(scope="module")
def unpack(tmp_path_factory):
    @functools.cache
    def unpack(name):
        folder = tmp_path_factory.mktemp(name)
        with tarfile.open(ARCHIVES[name]) as archive:
            for member in archive:
                (path := folder / member.name).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(archive.extractfile(member).read())
                os.utime(path, (0, 0))
        return folder

    return unpack


@pytest.fixture
def pinned(request, unpack, tmp_path, monkeypatch):
    monkeypatch.chdir(folder := unpack(request.param))
    # A run replaces a file and never edits it, so links are as good as copies.
    store = shutil.copytree(folder / STORE, tmp_path / STORE, copy_function=os.link)
    return Pinned(read_pipeline(folder), folder / STORE, store, (folder / ARITHMETIC).read_text() == arithmetic())


# Reading a store's files


def read_json(path):
    return json.loads(path.read_bytes())


def step_folder(store, step):
    return store / "_dstoch/steps" / step


def step_record(store, step):
    return read_json(step_folder(store, step) / "step.json")


def completion_records(store, step):
    """Return the files that say that a block or a wave is done, by their paths in the step's folder."""
    folder = step_folder(store, step)
    paths = [*folder.glob("blocks/*"), *folder.glob("parts/*/blocks/*")]
    return {path.relative_to(folder).as_posix(): path for path in sorted(paths)}


def read_completion_record(path):
    def read_array(_code, content):
        dtype, shape, data = msgpack.unpackb(content)
        return np.frombuffer(data, dtype).reshape(shape)

    return msgpack.unpackb(Zstd().decode(path.read_bytes()), ext_hook=read_array)


def read_variable(folder):
    """Return an array's values. Its chunks divide the first dimension only."""
    metadata = read_json(folder / "zarr.json")
    chunks = [Zstd().decode(path.read_bytes()) for path in sorted(folder.glob("c*"), key=lambda p: (len(p.name), p))]
    dtype, shape = metadata["data_type"], metadata["shape"]
    values = VLenUTF8().decode(chunks[0]) if dtype == "string" else np.frombuffer(b"".join(chunks), dtype)
    return values[: np.prod(shape, dtype=int)].reshape(shape)


def variable_names(store, step):
    return {path.parent.name for path in (store / step).glob("*/zarr.json")}


def is_untouched(path):
    return path.exists() and path.stat().st_mtime == 0


def files_of_steps(store):
    """Return the results and the records behind them, without the files that only describe a run."""
    paths = [*store.glob("[!_]*/**/*"), *store.glob("_dstoch/steps/**/*")]
    return {path for path in paths if path.is_file() and path.name != "progress.json"}


# Comparing two stores


def assert_holds(new, old, tolerance, where):
    """Assert that nested data hold all that the old ones did. Numbers may differ by a relative tolerance."""
    if isinstance(old, dict):
        assert old.keys() <= new.keys(), where
        for key in old.keys() - WORDING:
            if not (tolerance and key.endswith("_error")):  # a numerical error is mostly rounding
                assert_holds(new[key], old[key], tolerance, f"{where}/{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for number, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, tolerance, f"{where}/{number}")
    elif isinstance(old, float | np.ndarray):
        new, old = np.asarray(new), np.asarray(old)
        assert (new.dtype, new.shape) == (old.dtype, old.shape), where
        if tolerance and old.dtype.kind == "f":
            largest = np.abs(old[np.isfinite(old)]).max(initial=0)
            np.testing.assert_allclose(new, old, tolerance, tolerance * largest / 100 + 1e-9, err_msg=where)
        elif not np.array_equal(new, old):
            np.testing.assert_array_equal(new, old, where)
    else:
        assert new == old, where


def tolerance_of(pinned, step):
    """Return how far a step's numbers may lie from the pinned ones, or None if they cannot be compared."""
    rests_on = [pinned.steps[name] for name in {step, *pinned.sources(step)}]
    if any(keys["kind"] == "calibrate" for keys in rests_on) and not pinned.same_arithmetic:
        return None  # a last digit can send a stochastic search down another path
    if any(keys["kind"] == "gamma-fit" and "threshold" in keys for keys in rests_on):
        return GAMMA_LIFE
    return 0 if pinned.same_arithmetic else LAST_DIGITS


def is_portable(pinned, step, name):
    """Say whether a completion record's items are sure to be the same here as where the store was written."""
    keys, (dimension, _, number) = pinned.steps[step], name.rpartition("/")[2].partition(".")
    if pinned.same_arithmetic or dimension != "_wave":
        return True
    match keys["kind"]:
        case "life-fit" | "availability":
            return "uncertainty" not in keys
        case "calibrate" | "gamma-fit":
            return number == "0" and set(keys.get("start", {}).values()) == {1}
    return number == "0" and "vary" not in keys


def assert_same_result(new_store, old_store, step, tolerance):
    """Compare the attributes, and each variable's type, dimensions, chunks, attributes and values."""
    new, old = (read_json(store / step / "zarr.json")["attributes"] for store in (new_store, old_store))
    assert_holds(json.loads(new["settings"]), json.loads(old.pop("settings")), 0, f"{step}/settings")
    assert json.loads(new["versions"]).keys() >= json.loads(old.pop("versions")).keys()
    assert set(new.get("coordinates", "").split()) >= set(old.pop("coordinates", "").split())
    if "answers" in old:
        assert table_shapes(new["answers"]) >= table_shapes(old.pop("answers"))
    assert new.keys() >= old.keys()
    assert variable_names(new_store, step) >= variable_names(old_store, step)
    if tolerance is not None:
        assert_holds(new, old, tolerance, step)
    for name in sorted(variable_names(old_store, step)):
        folders, where = (new_store / step / name, old_store / step / name), f"{step}/{name}"
        new, old = (read_json(folder / "zarr.json") for folder in folders)
        for key in ("data_type", "dimension_names", "fill_value", "attributes"):
            assert_holds(new.get(key), old.get(key), 0, f"{where}/{key}")
        if tolerance is not None:
            assert new["chunk_grid"] == old["chunk_grid"], where
            assert_holds(*({name: read_variable(folder)} for folder in folders), tolerance, step)


def table_shapes(answers):
    """Describe stored tables without their wording. Each is a list of title, header, rows, notes and `ranked`."""
    tables = json.loads(answers)
    assert all([type(field) for field in table] == [str, list, list, list, bool] for table in tables)
    return {(len(header), len(rows), len(rows[0]), ranked) for _, header, rows, _, ranked in tables}


def assert_same_records(pinned, new_store, step, tolerance):
    """Compare what a later run relies on: the step's record, and the items and summary of each block and wave."""
    new, old = (step_record(store, step) for store in (new_store, pinned.original))
    assert_holds(new["settings"], old["settings"], 0, f"{step}/settings")
    assert new["sources"].keys() == old["sources"].keys()
    assert new["epoch"].partition(".")[2] == old["epoch"].partition(".")[2], "the layout of the blocks"
    new_paths, old_paths = (completion_records(store, step) for store in (new_store, pinned.original))
    if tolerance is not None:
        assert new_paths.keys() == old_paths.keys()
    for name in filter(functools.partial(is_portable, pinned, step), old_paths):
        new, old = read_completion_record(new_paths[name]), read_completion_record(old_paths[name])
        assert new["items"] == old["items"], f"{step}/{name}"
        assert new.get("digests", {}).keys() == old.get("digests", {}).keys()
        if tolerance is not None and (pinned.same_arithmetic or "_wave" not in name):
            assert_holds(new["summary"], old["summary"], tolerance, f"{step}/{name}")


# The tests


def test_the_archives_are_there():
    assert ARCHIVES.keys() >= {*QUICK, *(path.stem for path in ROOT.glob("tests/stores/pipelines/*.toml"))}


@stores(*QUICK)
def test_a_pinned_store_opens_whole(pinned):
    tree = dstoch.open(pinned.store)
    assert tree.children.keys() == pinned.steps.keys()
    for step, result in tree.children.items():
        assert set(result.variables) == variable_names(pinned.store, step)
        for name, variable in result.to_dataset().compute(scheduler="synchronous").variables.items():
            np.testing.assert_array_equal(variable.values, read_variable(pinned.store / step / name))


@stores()
def test_a_pinned_store_is_skipped_and_no_file_changes(pinned, client):
    files = files_of_steps(pinned.store)
    tree = pinned.run(client, pinned.store)
    assert all(set(tree[step].variables) == variable_names(pinned.store, step) for step in pinned.steps)
    assert files_of_steps(pinned.store) == files
    assert [path for path in files if not is_untouched(path)] == []


@stores(*QUICK, "uncertainty")
def test_a_pinned_store_is_shown(pinned):
    for step in pinned.steps:
        shown = CliRunner().invoke(cli, ["show", str(pinned.store), step], catch_exceptions=False)
        assert shown.exit_code == 0, shown.output
        answers = read_json(pinned.store / step / "zarr.json")["attributes"].get("answers", "[]")
        for _, _, rows, _, _ in json.loads(answers):
            assert rows[0][-1] in shown.output


@stores("targets")
def test_a_report_is_drawn_from_a_pinned_store(pinned, tmp_path):
    page = dstoch.write_report(pinned.store, tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(step in page for step in pinned.steps)


@stores(*QUICK, "block-lengths", "fits", "models", "references", "sweeps", "systems", "uncertainty")
def test_a_fresh_run_writes_what_a_pinned_store_holds(pinned, client, tmp_path):
    pinned.run(client, fresh := tmp_path / "fresh")
    for step in pinned.steps:
        assert_same_records(pinned, fresh, step, tolerance_of(pinned, step))
        assert_same_result(fresh, pinned.original, step, tolerance_of(pinned, step))


def unpublish(store, step):
    """Leave a step as a kill does that comes after its last block."""
    record, path = step_record(store, step), step_folder(store, step) / "step.json"
    for key in record["digests"]:
        (store / key).unlink()
    path.unlink()
    path.write_text(json.dumps(record | {"finished": None, "digests": {}}))


@stores(*QUICK, "sweeps", "swept-fits")
def test_an_interrupted_pinned_store_resumes_from_all_its_blocks_and_waves(pinned, client):
    # A step starts only when its sources are published. So the last steps go first, while theirs are as they took them.
    steps = pinned.steps
    while steps:
        sources = set().union(*map(pinned.sources, steps))
        last = steps.keys() - sources
        for step in last:
            unpublish(pinned.store, step)
        pinned.run(client, pinned.store, steps)
        for step in last:
            names = [name for name in completion_records(pinned.original, step) if is_portable(pinned, step, name)]
            assert [name for name in names if not is_untouched(step_folder(pinned.store, step) / name)] == [], step
            assert_same_result(pinned.store, pinned.original, step, tolerance_of(pinned, step))
        steps = {step: keys for step, keys in steps.items() if step in sources}


def ask_for_more(keys):
    """Return a step's keys with more of all that can grow, apart from a sweep's values."""
    more = dict(keys)
    swept = {axis["key"] for axis in keys.get("sweep", {}).values()}
    if "replications" in keys and keys["kind"] != "calibrate" and "replications" not in swept:
        more["replications"] += 3
    if "surfaces" in keys:
        more["surfaces"] = [*keys["surfaces"], 1]
    if "uncertainty" in keys:
        more["uncertainty"] = keys["uncertainty"] | {"draws": keys["uncertainty"]["draws"] + 1}
    if target := keys.get("target"):
        more["target"] = target | {"se": 0.9 * target["se"], "max_replications": target["max_replications"] + 3}
    return more


def extend(pinned, client, grown, fresh):
    """Extend some steps, and compare each with a fresh run from the same sources."""
    grown = {step: keys for step, keys in grown.items() if not pinned.sources(step) & grown.keys()}
    steps = {source: pinned.steps[source] for step in grown for source in pinned.sources(step)} | grown
    shutil.copytree(pinned.original, fresh, ignore=lambda _, names: grown.keys() & names, copy_function=os.link)
    for store in (pinned.store, fresh):
        pinned.run(client, store, steps)
    for step in grown:
        assert step_record(pinned.store, step)["settings"] != step_record(pinned.original, step)["settings"]
        assert_same_result(pinned.store, fresh, step, 0 if pinned.same_arithmetic else LAST_DIGITS)
    return grown


@stores("haringvliet", "targets")
def test_a_pinned_store_extends_from_its_whole_blocks(pinned, client, tmp_path):
    grown = {step: more for step, keys in pinned.steps.items() if (more := ask_for_more(keys)) != keys}
    for step in extend(pinned, client, grown, tmp_path / "fresh") if grown else ():
        records = completion_records(pinned.original, step)
        for name in records:
            dimension, _, number = name.rpartition(".")
            is_whole = dimension.endswith("surface") or f"{dimension}.{int(number) + 1}" in records
            if is_whole and is_portable(pinned, step, name):
                assert is_untouched(step_folder(pinned.store, step) / name), f"{step}/{name}"


@pytest.mark.slow
@pytest.mark.parametrize("pinned", ["sweeps"], indirect=True)
def test_a_pinned_sweep_keeps_its_points_when_values_are_added(pinned, client, tmp_path):
    added = {"two-keys": ("start", 2), "likelihood": ("speed", 3), "inherited-key": ("repair_rate", 0.5)}
    for step, (axis, value) in added.items():
        pinned.steps[step]["sweep"][axis]["values"].insert(0, value)
    for step in extend(pinned, client, {step: pinned.steps[step] for step in added}, tmp_path / "fresh"):
        names = [name for name in completion_records(pinned.original, step) if name.startswith("parts/")]
        assert names
        assert all(is_untouched(step_folder(pinned.store, step) / name) for name in names)
