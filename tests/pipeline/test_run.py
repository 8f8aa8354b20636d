"""What a run does with a store: the first time, and again."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import dstoch
from dstoch.engine.run import read_status
from dstoch.engine.store import Store
from dstoch.engine.stored_step import StoredStep
from dstoch.steps.models.corrosion import Corrosion
from tests.helpers import (
    BLOCK,
    GATE,
    PAPER,
    READINGS,
    plain_xarray,
    result_files,
    simulate_keys,
    study,
)
from tests.marks import first_few_quick


@pytest.fixture(scope="module")
def reference(tmp_path_factory, client):
    path = tmp_path_factory.mktemp("reference") / "result.zarr"
    dstoch.run(study(), out=path, client=client)
    return path


@pytest.fixture
def finished(reference, store):
    return shutil.copytree(reference, store)


class Script:
    """Records the blocks that are simulated, and fails those from `fail_from` on."""

    def __init__(self):
        self.starts, self.fail_from = [], np.inf


@pytest.fixture
def script(monkeypatch):
    script, real = Script(), Corrosion.simulate

    def simulate(self, parameters, times, seed, replications):
        if replications.start >= script.fail_from:
            raise dstoch.DstochError("scripted failure")
        script.starts.append(replications.start)
        return real(self, parameters, times, seed, replications)

    monkeypatch.setattr(Corrosion, "simulate", simulate)
    return script


def test_the_plain_functions_give_the_stores_bits(reference):
    gates = dstoch.simulate(GATE, PAPER, [6, 14], replications=20_000, seed=1, surfaces=[3])
    readings = dstoch.likelihood(GATE, PAPER, READINGS, replications=20_000, seed=1)
    for name, expected in {"gates": gates, "readings": readings}.items():
        for stored in (plain_xarray(reference, name), dstoch.open(reference)[name].to_dataset()):
            xr.testing.assert_identical(stored.drop_attrs(deep=False), expected.drop_attrs(deep=False))


def test_a_store_describes_itself(reference):
    tree = xr.open_datatree(reference, engine="zarr", consolidated=False)
    assert tree.attrs["dstoch_format"] == 1
    assert set(tree.children) == {"gates", "readings"}
    for node in tree.children.values():
        assert json.loads(node.attrs["settings"])["parameters"] == PAPER
        assert json.loads(node.attrs["versions"])["numpy"] == np.__version__
        assert all({"units", "long_name"} <= set(variable.attrs) for variable in node.variables.values())


def test_a_step_name_does_not_choose_the_random_numbers(client, reference):
    renamed = dstoch.run({"seed": 1, "steps": {"other name": simulate_keys()}}, client=client)
    np.testing.assert_array_equal(renamed["other name"]["corroded"], plain_xarray(reference, "gates")["corroded"])


def test_a_time_unit_stays_a_plain_number(client, store):
    dstoch.run(study(2000) | {"time_unit": "days"}, out=store, client=client)
    gates = plain_xarray(store, "gates")
    assert (gates["time"].dtype, gates["corrosion_time"].dtype, gates["time"].attrs["units"]) == (float, float, "days")


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_finished_step_is_skipped(client, finished, script, capsys, overwrite):
    written = (finished / "gates/zarr.json").stat().st_mtime_ns
    dstoch.run(study(), out=finished, client=client, overwrite=overwrite)
    assert script.starts == []
    assert "gates: skipped" in capsys.readouterr().err
    assert (finished / "gates/zarr.json").stat().st_mtime_ns == written


@pytest.mark.parametrize("first", [BLOCK + 1234, BLOCK, 2000])
def test_an_extended_run_has_the_bits_of_a_fresh_one(client, store, reference, script, capsys, first):
    dstoch.run(study(first, surfaces=[]), out=store, client=client)
    script.starts.clear()
    dstoch.run(study(), out=store, client=client)
    assert result_files(store) == result_files(reference)
    assert sorted(set(script.starts)) == list(range(first // BLOCK * BLOCK, 20_000, BLOCK))
    assert "gates: extended" in capsys.readouterr().err


def test_summaries_alone_extend_too(client, store, script):
    def run(replications, out):
        return dstoch.run({"steps": {"s": simulate_keys(keep=False, replications=replications)}}, out, client)

    run(BLOCK + 5, store)
    extended = run(3 * BLOCK, store)
    assert sorted(script.starts) == [0, BLOCK, BLOCK, 2 * BLOCK]
    xr.testing.assert_identical(extended, run(3 * BLOCK, None))


def test_a_failed_run_is_no_result_and_resumes(client, store, script, capsys):
    pipeline = {"steps": {"gates": simulate_keys(replications=12 * BLOCK)}}
    script.fail_from = 8 * BLOCK
    with pytest.raises(dstoch.DstochError, match="scripted failure"):
        dstoch.run(pipeline, out=store, client=client)
    status = read_status(Store(store))
    assert (status["state"], status["error"], status["steps"]["gates"]["state"]) == (
        "failed",
        "scripted failure",
        "failed",
    )
    with pytest.raises((KeyError, FileNotFoundError)):
        plain_xarray(store, "gates")
    with pytest.warns(dstoch.DstochWarning, match="Not finished.*gates"):
        assert not dstoch.open(store).children

    script.starts, script.fail_from = [], np.inf
    resumed = dstoch.run(pipeline, out=store, client=client)
    assert 0 not in script.starts
    assert "gates: resumed" in capsys.readouterr().err
    xr.testing.assert_identical(resumed, dstoch.run(pipeline, client=client))


def test_an_extension_that_was_given_up_can_be_taken_back(client, finished, reference, script):
    script.fail_from = 3 * BLOCK
    with pytest.raises(dstoch.DstochError):
        dstoch.run(study(10**9, surfaces=[3, 5]), out=finished, client=client)
    with pytest.raises(dstoch.InputError, match="replications was"):
        dstoch.run(study(19_999), out=finished, client=client)
    dstoch.run(study(), out=finished, client=client)
    assert result_files(finished) == result_files(reference)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    first_few_quick(
        [
            ("gates.parameters.q", 2, "parameters.q was 1.02 and is now 2.0"),
            ("gates.replications", 19_999, "replications was 20000 and is now 19999"),
            ("gates.model.neighbours", 8, "model.neighbours was 4 and is now 8"),
            ("gates.times", [6, 14, 15], "times was"),
            ("gates.keep", False, "keep was true and is now false"),
            ("gates.surfaces", [4, 3], "surfaces was"),
            ("gates.seed", 0, "seed was 1 and is now 0"),
            ("readings.data.corroded", [0.27, 0.41, 0.84, 0.75, 2.11], "data was"),
            ("readings.bandwidth", "silverman", "bandwidth was"),
        ],
        2,
    ),
)
def test_any_other_change_is_refused_unless_overwritten(client, finished, tmp_path, capsys, key, value, message):
    before, changed = result_files(finished), key.partition(".")[0]
    with pytest.raises(dstoch.InputError, match=f'step "{changed}".*{message}.*--overwrite'):
        dstoch.run(study(), out=finished, client=client, overrides={key: value})
    assert result_files(finished) == before
    assert read_status(Store(finished))["state"] == "done"

    dstoch.run(study(), out=finished, client=client, overrides={key: value}, overwrite=True)
    said = capsys.readouterr().err
    assert (said.count("skipped"), said.count(f"{changed}: overwritten")) == (1, 1)
    dstoch.run(study(), out=tmp_path / "fresh", client=client, overrides={key: value})
    assert result_files(finished) == result_files(tmp_path / "fresh")


def test_a_tree_keeps_its_numbers_or_raises_when_its_store_moves_on(client, finished, reference):
    old, expected = dstoch.open(finished)["gates"], plain_xarray(reference, "gates")
    dstoch.run(study(30_000), out=finished, client=client)
    xr.testing.assert_equal(old.to_dataset().compute(), expected)
    dstoch.run(study(), out=finished, client=client, overrides={"gates.parameters.delta": 0.1}, overwrite=True)
    xr.testing.assert_equal(old["corroded_mean"], expected["corroded_mean"])
    with pytest.raises(dstoch.StoreError, match="overwritten after it was opened"):
        old["corroded"].compute()
    assert (dstoch.open(finished)["gates"]["corroded"] - dstoch.open(reference)["gates"]["corroded"]).mean() > 0


def test_a_surface_that_was_taken_back_is_not_mistaken_for_another(client, finished, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(StoredStep, "publish", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            dstoch.run(study(surfaces=[3, 5]), out=finished, client=client)
    found = dstoch.run(study(surfaces=[3, 7]), out=finished, client=client)["gates"]["corrosion_time"]
    xr.testing.assert_equal(found, dstoch.run(study(surfaces=[3, 7]), client=client)["gates"]["corrosion_time"])


def test_a_store_cannot_be_made_inside_a_step(client, finished):
    with pytest.raises(dstoch.StoreError, match="inside the store"):
        dstoch.run(study(), out=finished / "gates" / "inner", client=client)


def test_a_key_that_the_store_predates_is_no_change_at_its_default(client, finished, capsys):
    path = finished / "_dstoch/steps/gates/step.json"
    record = json.loads(path.read_text())
    del record["settings"]["keep"]
    path.write_text(json.dumps(record))
    with pytest.raises(dstoch.InputError, match="keep was"):
        dstoch.run(study(keep=False), out=finished, client=client)
    dstoch.run(study(), out=finished, client=client)
    assert "gates: skipped" in capsys.readouterr().err


def test_a_step_that_left_the_pipeline_stays_in_the_store(client, finished):
    tree = dstoch.run({"steps": {"new": simulate_keys(replications=10)}}, out=finished, client=client, overwrite=True)
    assert set(tree.children) == {"new"}
    assert set(dstoch.open(finished).children) == {"new", "gates", "readings"}


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


DAMAGE = {"flipped": flip_a_bit, "missing": lambda path: path.unlink(), "emptied": lambda path: path.write_bytes(b"")}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    ("chunk", "recomputed"),
    [("gates/corroded/c.1.0", [BLOCK]), ("gates/corroded_mean/c.0", []), ("readings/loglik/c", [])],
)
def test_a_damaged_chunk_is_never_data_and_is_recomputed(
    client, finished, reference, script, capsys, damage, chunk, recomputed
):
    DAMAGE[damage](finished / chunk)
    step, variable, _ = chunk.split("/")
    with pytest.raises(dstoch.StoreError, match="missing or damaged"):
        dstoch.open(finished)[step][variable].load(scheduler="synchronous")
    if damage == "missing":
        assert np.isnan(plain_xarray(finished, step)[variable]).any()
    else:
        with pytest.raises((RuntimeError, ValueError)):
            plain_xarray(finished, step)

    dstoch.run(study(), out=finished, client=client)
    assert script.starts == recomputed
    assert f"{step}: repaired" in capsys.readouterr().err
    assert result_files(finished) == result_files(reference)


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    "file",
    [
        "zarr.json",
        "gates/zarr.json",
        "gates/corroded/zarr.json",
        "gates/corrosion_cause/c.0.0.0",
        "_dstoch/run.json",
        "_dstoch/steps/gates/blocks/replication.1",
    ],
)
def test_other_damaged_files_are_repaired(client, finished, reference, damage, file):
    DAMAGE[damage](finished / file)
    dstoch.run(study(), out=finished, client=client)
    assert result_files(finished) == result_files(reference)


def test_a_sound_chunk_in_the_wrong_place_is_found(client, finished, reference):
    shutil.copy(finished / "gates/corroded/c.0.0", finished / "gates/corroded/c.1.0")
    with pytest.raises(dstoch.StoreError, match="missing or damaged"):
        dstoch.open(finished)["gates"]["corroded"].load()
    dstoch.run(study(), out=finished, client=client)
    assert result_files(finished) == result_files(reference)


def test_a_damaged_record_needs_overwrite(client, finished, reference):
    (finished / "_dstoch/steps/gates/step.json").write_text("{")
    with pytest.raises(dstoch.StoreError, match=r"record in the store is damaged\. Use --overwrite"):
        dstoch.run(study(), out=finished, client=client)
    dstoch.run(study(), out=finished, client=client, overwrite=True)
    assert result_files(finished) == result_files(reference)


@pytest.mark.parametrize("file", ["notes.txt", "zarr.json", "gates/notes.txt", ".hidden"])
def test_a_foreign_folder_is_never_touched(client, store, file):
    (store / file).parent.mkdir(parents=True)
    (store / file).write_text('{"zarr_format": 3, "node_type": "group", "attributes": null}')
    before = sorted(store.rglob("*")), result_files(store)
    for out in (store, store / file):
        with pytest.raises(dstoch.StoreError, match="not a dstoch store"):
            dstoch.run(study(), out=out, client=client, overwrite=True)
    assert (sorted(store.rglob("*")), result_files(store)) == before


def test_a_users_folder_inside_a_store_is_never_touched(client, finished):
    (finished / "mine").mkdir()
    (finished / "mine/notes.txt").write_text("keep me")
    with pytest.raises(dstoch.StoreError, match="in the way"):
        dstoch.run({"steps": {"mine": simulate_keys()}}, out=finished, client=client, overwrite=True)
    assert (finished / "mine/notes.txt").read_text() == "keep me"


def test_a_newer_format_is_refused(client, finished):
    root = finished / "zarr.json"
    root.write_text(root.read_text().replace('"dstoch_format": 1', '"dstoch_format": 2'))
    with pytest.raises(dstoch.StoreError, match="Upgrade dstoch"):
        dstoch.open(finished)
    with pytest.raises(dstoch.StoreError, match="Upgrade dstoch"):
        dstoch.run(study(), out=finished, client=client, overwrite=True)


def test_a_busy_store_is_refused(client, finished):
    with Store(finished).locked(), pytest.raises(dstoch.StoreError, match="busy"):
        dstoch.run(study(), out=finished, client=client, overwrite=True)


def test_bad_input_makes_no_store(client, store):
    with pytest.raises(dstoch.InputError):
        dstoch.run(study(), out=store, client=client, overrides={"readings.data": "absent.csv"})
    with pytest.raises(dstoch.InputError, match="only one"):
        dstoch.run(study(), out=store, client=client, workers=1)
    assert not store.exists()
