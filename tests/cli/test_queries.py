import csv
import io
import json
import re
import shutil
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import dstoch
from dstoch.cli import reduction, tables
from dstoch.cli.main import cli
from dstoch.cli.selection import select, windows
from dstoch.core import histogram
from dstoch.engine.files import Folder
from tests.helpers import BLOCK, ROOT, SIGMAS, plain_xarray, study

NAMES = ["pump, north", "pump", "north", "=1+1", "a..b"]
RUNS = 2 * BLOCK + 100


def command(*arguments):
    return CliRunner().invoke(cli, ["show", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    pipeline = study(RUNS, times=[6, 8, 10, 14])
    law = {"dist": "exponential", "mean": 3}
    pipeline["steps"]["plant"] = {
        "kind": "availability",
        "structure": {"paths": [NAMES]},
        "components": {"default": {"life": law | {"mean": 30}, "repair": law}},
        "horizon": 50,
        "intervals": 5,
        "replications": 3000,
    }
    store = tmp_path_factory.mktemp("queries") / "results.zarr"
    dstoch.run(pipeline, store, workers=1, quiet=True)
    return store


@pytest.fixture
def show(results):
    def rows(text, *more):
        done = command(results, *text.split(), *more, "--format=json")
        assert done.exit_code == 0, done.stderr
        found = json.loads(done.stdout)
        return {name: [row[name] for row in found] for name in found[0]}

    return rows


@pytest.mark.parametrize(
    ("option", "times"),
    [
        ("--sel=time=8..10", [8, 10]),
        ("--sel=time=7.5..", [8, 10, 14]),
        ("--sel=time=..8", [6, 8]),
        ("--sel=time=14,6..8,8", [14, 6, 8]),
        ("--near=time=10.9", [10]),
        ("--near=time=7,1e300", [8, 14]),
        ("--sel=time=..10 --near=time=13", [10]),
    ],
)
def test_ranges_and_nearest_labels(show, results, option, times):
    found = show(f"gates corroded_mean {option}")
    assert found["time"] == times
    assert found["corroded_mean"] == plain_xarray(results, "gates")["corroded_mean"].sel(time=times).values.tolist()


def test_positions_and_other_coordinates_take_ranges(show, results):
    found = show(f"gates corroded --sel=replication={BLOCK - 1}..{BLOCK} --sel=time=6")
    assert found["replication"] == [BLOCK - 1, BLOCK]
    assert found["corroded"] == plain_xarray(results, "gates")["corroded"][BLOCK - 1 : BLOCK + 1, 0].values.tolist()
    assert show("readings density --sel=observation=1..3 --sel=time=10..")["observation"] == [2, 3]


def test_a_name_may_look_like_a_list_a_range_or_a_formula(show, results):
    for names in (["pump, north"], ["north", "pump"], ["a..b", "pump, north"], ["=1+1"]):
        assert show("plant barlow_proschan", f"--sel=component={','.join(names)}")["component"] == names
    rows = list(csv.reader(io.StringIO(command(results, "plant", "barlow_proschan", "--format=csv").stdout)))
    assert {row[0] for row in rows[1:]} == {*NAMES[:3], "'=1+1", "a..b"}


@pytest.mark.parametrize("text", ["=A1", "+1", "-1", "@x", "\t=1", "\r=1", " =1", "\n=1", "＝1", "a;=1", 'a;"=1'])
def test_no_cell_of_a_csv_file_begins_a_formula_however_it_is_split(capsys, text):
    tables.echo_records([text, "x"], [["name", text]], "csv")
    out = capsys.readouterr().out
    for delimiter in ",;\t":
        cells = [cell for row in csv.reader(io.StringIO(out, newline=""), delimiter=delimiter) for cell in row]
        assert not any(cell.lstrip().startswith(tuple("=+-@＝")) for cell in cells)


def test_several_variables_make_one_table(show):
    assert list(show("gates corroded_mean corroded_sd")) == [
        "time",
        *("corroded_mean", "corroded_mean_se", "corroded_sd", "corroded_sd_se"),
    ]


@pytest.mark.parametrize("piece", [2**21, 5000])
def test_reductions_agree_with_xarray_and_with_the_step_s_own_errors(show, results, monkeypatch, piece):
    monkeypatch.setattr(reduction, "_VALUES_A_PIECE", piece)
    gates = plain_xarray(results, "gates")
    runs, mean = gates["corroded"], show("gates corroded --mean")
    np.testing.assert_allclose(mean["corroded_mean"], runs.mean("replication"), rtol=1e-12)
    np.testing.assert_allclose(mean["corroded_mean_se"], gates["corroded_mean_se"], rtol=1e-12)

    found = show("gates corroded --quantile 0.05,0.9")
    assert (found["time"][:3], found["quantile"][:3]) == ([6, 6, 8], [0.05, 0.9, 0.05])
    np.testing.assert_allclose(found["corroded_quantile"], runs.quantile([0.05, 0.9], "replication").T.values.ravel())
    errors = gates["corroded_quantile_se"].sel(quantile=[0.05, 0.9]).T.values.ravel()
    np.testing.assert_allclose(found["corroded_quantile_se"], errors)

    above, below = (show(f"gates corroded --{side} 0.5") for side in ("above", "below"))
    np.testing.assert_allclose(above["corroded_above"], share := (runs > 0.5).mean("replication"))
    np.testing.assert_allclose(below["corroded_below"], (runs < 0.5).mean("replication"))
    np.testing.assert_allclose(above["corroded_above_se"], np.sqrt(share * (1 - share) / (RUNS - 1)))


def test_the_chance_of_any_downtime_is_that_of_five_exponential_lives(show):
    found = show("plant downtime --above 0 --sel replication=..1999")
    chance = 1 - np.exp(-5 * 50 / 30)
    assert abs(found["downtime_above"][0] - chance) < SIGMAS * np.sqrt(chance * (1 - chance) / 2000) + 2 / 2000


def test_what_was_never_seen_gets_a_bound_and_other_dimensions_no_error(results):
    assert "within 0.00018 of that" in command(results, "gates", "corroded", "--above=50").stderr  # 3 / 16,484
    done = command(results, "gates", "corroded_quantile", "--quantile=1", "--over=time", "--format=csv")
    header, *rows = csv.reader(io.StringIO(done.stdout))
    assert header == ["quantile", "quantile_over_time", "corroded_quantile_quantile"]
    assert [float(row[2]) for row in rows] == plain_xarray(results, "gates")["corroded_quantile"][:, -1].values.tolist()
    assert "no standard error" in done.stderr


def reduced(array, how, numbers, over):
    selection = select(array.to_dataset(name="x"), array.dims, {}, {})
    slabs = reduction.Reduction(selection, "x", how, numbers, over).slabs()
    return np.concatenate([slab[f"x_{how}"].values.ravel() for slab in slabs])


@given(st.integers(0, 99), st.sampled_from(["a", "replication", "b"]), st.sampled_from([7, 90, 10**6]))
def test_quantiles_are_exact_however_the_values_are_cut(seed, over, piece):
    rng = np.random.default_rng(seed)
    values = rng.standard_cauchy((2, 25, 2)) ** 3
    values[rng.random(values.shape) < 0.2] = 1 + 1e-13 * seed
    values[0, 3, 0] = np.nan if seed % 2 else 0
    array, levels = xr.DataArray(values, dims=["a", "replication", "b"]), [0, 0.37, 1]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reduction, "_VALUES_A_PIECE", piece * 2)
        patch.setattr(histogram, "CAPACITY", 4)
        found = reduced(array, "quantile", levels, over)
    expected = np.moveaxis(np.quantile(values, levels, axis=array.get_axis_num(over)), 0, -1)
    np.testing.assert_allclose(found, expected.ravel(), rtol=1e-12)


@pytest.mark.parametrize("piece", [3, 100])
def test_infinite_and_missing_values_are_not_skipped(monkeypatch, piece):
    monkeypatch.setattr(reduction, "_VALUES_A_PIECE", piece)
    array = xr.DataArray([[np.inf, 1], [1, np.nan], [np.inf, 3], [2, 4], [3, 5]], dims=["replication", "t"])
    np.testing.assert_equal(reduced(array, "mean", [], "replication"), [np.inf, np.nan])
    np.testing.assert_allclose(reduced(array, "above", [2], "replication"), [0.6, np.nan])
    np.testing.assert_equal(reduced(array, "quantile", [0.5, 0.6, 1], "replication")[:4], [3, np.inf, np.inf, np.nan])


@given(st.lists(st.integers(0, 5), max_size=4), st.integers(1, 40))
def test_windows_cover_an_array_in_order(shape, most):
    array, sizes = np.arange(int(np.prod(shape))).reshape(shape), dict(enumerate(shape))
    parts = [array[tuple(window.values())].ravel().tolist() for window in windows(sizes, most)]
    assert [value for part in parts for value in part] == list(range(array.size))
    assert all(len(part) <= most for part in parts)


def test_memory_does_not_grow_with_the_runs(monkeypatch):
    monkeypatch.setattr(reduction, "_VALUES_A_PIECE", 2**15)
    array = xr.DataArray(np.random.default_rng(1).random(2_000_000), dims="replication")
    reduced(array[:10], "quantile", [0.5], "replication")  # imports
    tracemalloc.start()
    found = reduced(array, "quantile", [0.5], "replication")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == pytest.approx(np.median(array), rel=1e-15)
    assert peak < array.nbytes / 4


@pytest.mark.parametrize(
    ("query", "chunks"),
    [
        ("", set()),
        ("gates corroded_mean", {"corroded_mean/c.0", "corroded_mean_se/c.0", "time/c.0"}),
        (f"gates corroded --sel replication={BLOCK}..{BLOCK + 9} --mean", {"corroded/c.1.0", "time/c.0"}),
        (f"gates corroded --sel replication=0,{RUNS - 1}", {"corroded/c.0.0", "corroded/c.2.0", "time/c.0"}),
    ],
)
def test_a_query_reads_only_the_chunks_that_it_needs(results, monkeypatch, query, chunks):
    keys, read = [], Folder.read
    monkeypatch.setattr(Folder, "read", lambda folder, key: keys.append(key) or read(folder, key))
    assert command(results, *query.split()).exit_code == 0
    assert {key.partition("/")[2] for key in keys if "/c." in key} == chunks


def test_an_unfinished_store_gives_what_is_finished_and_damage_is_never_data(results, tmp_path):
    store = shutil.copytree(results, tmp_path / "copy.zarr")
    (store / "plant/zarr.json").unlink()
    (store / "gates/corroded/c.1.0").unlink()
    shutil.copy(store / "gates/corroded_mean/c.0", store / "gates/corroded_sd/c.0")
    listed = command(store)
    assert ("corroded_mean" in listed.stdout, "Not finished: plant" in listed.stderr) == (True, True)
    assert "Finished: gates, readings." in command(store, "plant").stderr
    assert command(store, "gates", "corroded_mean").exit_code == 0
    for query in (["corroded", "--mean"], ["corroded_sd", "--format=csv"]):
        done = command(store, "gates", *query)
        assert (done.exit_code, done.stdout, "missing or damaged" in done.stderr) == (2, "", True)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("gate", 'Did you mean "gates"? Choose from: gates, readings, plant.'),
        ("gates rust", "Choose from: corroded, corroded_mean, corroded_quantile, corroded_sd, corrosion_cause"),
        ("plant birnbaum --sel component=pomp", 'Did you mean "pump"? Choose from:'),
        ("gates corroded --sel time=7", "Choose from: 6, 8, 10, 14. --near time=7 takes the nearest."),
        ("gates corroded --sel time=11..12", 'There is no time in "11..12"'),
        ("gates corroded --sel time=10..6", "Write 6..10"),
        ("gates corroded --sel time=6...10", "There is no time"),
        ("gates corroded --sel time=", "There is no time"),
        ("gates corroded --sel replication=1.5", "Choose from 0 to"),
        ("gates corroded --sel replication=-1", "Choose from 0 to"),
        ("gates corroded --sel replication=inf", "Choose from 0 to"),
        ("gates corroded --near time=late", "needs a number"),
        ("gates corroded --near replication=3", "Use --sel"),
        ("plant birnbaum --near component=3", "are text"),
        ("gates corroded --quantile 95", "levels from 0 to 1"),
        ("gates corroded --above 2,5", "one number"),
        ("gates corroded --above nan", "one number"),
        ("gates corroded --mean --above 0", "one way at a time"),
        ("gates corroded --over time", "--over needs"),
        ("gates corroded --mean --over tim", 'Did you mean "time"?'),
        ("gates corroded_mean --mean", "--over. Choose from: time."),
        ("readings loglik --mean", "single number"),
        ("plant component --mean", "is text"),
        ("gates --mean", "--mean needs a variable"),
        ("gates corroded corroded_mean", "the same dimensions"),
    ],
)
def test_bad_input_gets_one_message_that_lists_what_exists(results, query, message):
    done = command(results, *query.split())
    assert (done.exit_code, done.stdout, done.stderr.count("Error")) == (2, "", 1)
    assert message in done.stderr


def test_the_manual_s_queries_give_what_its_xarray_gives(results, show):
    manual = (ROOT / "docs/queries.md").read_text(encoding="utf-8")
    pairs = re.findall(r"^\| `(corroded.*)` \| `(.*)` \|$", manual, re.MULTILINE)
    assert len(pairs) == 10
    for query, code in pairs:
        found = show(f"gates {query}")
        *_, column = (name for name in found if not name.endswith("_se"))
        expected = eval(code, {"gates": dstoch.open(results)["gates"]}).compute(scheduler="synchronous")
        np.testing.assert_allclose(found[column], expected.values.ravel(), err_msg=query)
