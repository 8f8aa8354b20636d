import csv
import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from dstoch.cli import export, tables
from dstoch.cli.main import cli
from tests.helpers import DEMO, ROOT, plain_xarray


def dstoch(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    store = tmp_path_factory.mktemp("demo") / "demo.zarr"
    assert dstoch("run", DEMO, "--out", store).exit_code == 0
    return store


def test_the_example_runs_from_its_copy_and_prints_what_the_readme_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "haringvliet" in dstoch("example").stdout
    assert dstoch("example", "haringvliet", "my study").exit_code == 0
    first, second = dstoch("run", "my study/haringvliet.toml"), dstoch("run", "my study/haringvliet.toml", "--quiet")
    assert "gates: computed 10,000 replications" in first.stderr
    assert (second.stdout, second.stderr) == (first.stdout, "")
    assert (tmp_path / "haringvliet.zarr").is_dir()
    assert first.stdout.strip() in (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(("name", "step"), [("bridge", "bridge"), ("cooling-water", "plant")])
@pytest.mark.slow
def test_the_systems_run_from_their_copies_without_a_warning(tmp_path, monkeypatch, name, step):
    monkeypatch.chdir(tmp_path)
    assert dstoch("example", name).exit_code == dstoch("check", f"{name}.toml").exit_code == 0
    ran = dstoch("run", f"{name}.toml", "--quiet")
    assert (ran.exit_code, ran.stderr) == (0, "")
    assert (ran.stdout.strip() in (ROOT / "docs/availability.md").read_text(encoding="utf-8")) == (step == "plant")
    shown = dstoch("show", f"{name}.zarr", step, "natvig", "--sel", "measure=dual", "--format", "json")
    assert sum(row["natvig"] for row in json.loads(shown.stdout)) == pytest.approx(1)


def test_an_example_never_replaces_an_edited_file(tmp_path):
    (tmp_path / "haringvliet.csv").write_text("mine")
    assert dstoch("example", "haringvliet", tmp_path).exit_code == 2
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("haringvliet.csv", "mine")]


def test_set_takes_toml_values_and_bare_words(store):
    sets = ["gates.parameters.q=2", "gates.times=[1, 2.5]", "gates.replications=1e2", "inspections.bandwidth=silverman"]
    assert dstoch("run", DEMO, "--out", store, *(f"--set={text}" for text in sets)).exit_code == 0
    gates = json.loads(plain_xarray(store, "gates").attrs["settings"])
    assert (gates["parameters"]["q"], gates["times"], gates["replications"]) == (2, [1, 2.5], 100)


def test_warnings_outlive_quiet_and_a_skip(store):
    arguments = ("run", DEMO, "--out", store, "--quiet", "--set", "inspections.parameters.nu=1e-6")
    for result in (dstoch(*arguments), dstoch(*arguments), dstoch("show", store, "inspections", "loglik")):
        assert result.exit_code == 0
        assert "Warning: inspections: Outside what was simulated" in result.stderr


def test_check_foretells_the_storage_and_writes_nothing(demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    said = dstoch("check", DEMO).stdout
    assert "10,000 replications in 2 blocks" in said
    used = sum(path.stat().st_size for path in demo.rglob("*") if path.is_file())
    assert 0.5 < 1000 * float(re.search(r"and (\d+) kB", said)[1]) / used < 2
    assert not list(tmp_path.iterdir())


def test_check_counts_a_fit_that_needs_no_worker():
    assert re.search(r"life-fit +1 fit +[\d.]+ s", dstoch("check", ROOT / "pipelines/life-pumps.toml").stdout)


def test_errors_are_explained_only_where_there_are_any(store):
    said = dstoch("run", ROOT / "pipelines/life-pumps.toml", "--out", store).output
    assert f"Results are in {store}.\n" in said
    assert "±" not in said


def test_status_of_a_finished_store(demo):
    status = json.loads(dstoch("status", demo, "--format", "json").stdout)
    assert status["state"] == status["steps"]["gates"]["state"] == "done"
    assert f"{demo}: done" in dstoch("status", demo, "--watch").stdout


def test_show_lists_variables_and_answers(demo):
    assert re.search(r"gates +corroded +replication: 10000, time: 5 +%", dstoch("show", demo).stdout)
    assert "5 readings against 10,000 replications" in dstoch("show", demo, "inspections").stdout
    assert {row["step"] for row in json.loads(dstoch("show", demo, "--format", "json").stdout)} == {
        "gates",
        "inspections",
    }


def test_csv_has_every_bit_across_slabs(demo, monkeypatch):
    monkeypatch.setattr(export, "_VALUES_A_SLAB", 7000)
    header, *rows = csv.reader(io.StringIO(dstoch("show", demo, "gates", "corroded", "--format", "csv").stdout))
    expected = plain_xarray(demo, "gates")["corroded"].to_dataframe().reset_index()
    assert header == list(expected.columns)
    np.testing.assert_array_equal(np.array(rows, float), expected)


def test_a_selection_keeps_its_labels_and_standard_errors(demo):
    def show(*arguments):
        return json.loads(dstoch("show", demo, *arguments, "--format", "json").stdout)

    gates = plain_xarray(demo, "gates")
    at = gates.sel(time=10, quantile=0.5)
    values = {name: float(at[name]) for name in ("corroded_quantile", "corroded_quantile_se")}
    assert show("gates", "corroded_quantile", "--sel=time=10", "--sel=quantile=.5") == [
        {"quantile": 0.5, "time": 10} | values
    ]
    assert show("gates", "corroded", "--sel=replication=9000", "--sel=replication=2", "--sel=time=6") == [
        {"replication": i, "time": 6, "corroded": float(gates["corroded"][i, 0])} for i in (9000, 2)
    ]
    assert [row["observation"] for row in show("inspections", "density", "--sel=time=12")] == [3]
    assert show("inspections", "loglik")[0]["loglik"] == plain_xarray(demo, "inspections")["loglik"]
    assert "inf" in {row["corrosion_time"] for row in show("gates", "corrosion_time", "--sel=row=0")}


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_an_export_to_a_full_disk_fails_aloud(demo):
    command = [sys.executable, "-m", "dstoch", "show", demo, "gates", "corroded_mean", "--format", "csv"]
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, env=os.environ | {"PYTHONUNBUFFERED": ""})
    assert (done.returncode, done.stderr) == (1, b"Error: [Errno 28] No space left on device\n")


def test_text_in_csv_cannot_become_a_formula(capsys):
    tables.echo_records(["name", "x"], [["=1+1", -2.0]], "csv")
    assert capsys.readouterr().out == "name,x\n'=1+1,-2.0\n"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run absent.toml", "There is no file absent.toml"),
        ("run {pipeline} --set gates.parameters.delta=-1", 'step "gates", key "parameters.delta"'),
        ("run {pipeline} --set gates.times=[1,", "not a TOML value"),
        ("run {pipeline} --set gates.parameters.nu=.5", "Write 0.5"),
        ("run {pipeline} --set gates", "write STEP.KEY=VALUE"),
        ("run {pipeline} --workers 0", "number of cores"),
        ("run {pipeline} --workers 1 --scheduler tcp://127.0.0.1:1", "only one"),
        ("run {pipeline} --scheduler nonsense://x", "Write tcp://HOST:PORT"),
        ("run {pipeline} --out bucket://x/y", "A store is a folder, or begins with s3://"),
        ("check {pipeline} --set inspections.data=haringvlet.csv", 'Did you mean "haringvliet.csv"?'),
        ("status absent", "There is no store at absent"),
        ("status .", "not a dstoch store"),
        ("show {store} gate", 'Did you mean "gates"?'),
        ("show {store} gates corroded_meen", 'Did you mean "corroded_mean"?'),
        ("show {store} gates corroded --sel time=7", "Choose from: 6, 8, 10, 12, 14"),
        ("show {store} gates corroded --sel replication=10000", "Choose from 0 to 9999"),
        ("show {store} gates corroded --sel tim=6", 'Did you mean "time"?'),
        ("show {store} gates --sel time=6", "needs a variable"),
        ("example haringvlet", 'Did you mean "haringvliet"?'),
    ],
)
def test_bad_input_gets_one_message_and_status_2(demo, tmp_path, monkeypatch, command, message):
    monkeypatch.chdir(tmp_path)
    result = dstoch(*(word.format(pipeline=DEMO, store=demo) for word in command.split()))
    assert (result.exit_code, result.stdout, result.stderr.count("Error")) == (2, "", 1)
    assert message in result.stderr
    assert not list(tmp_path.iterdir())


def test_help_imports_no_numerical_library():
    code = "import sys, dstoch.cli.main; print({'numpy', 'pydantic', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"set()\n"
