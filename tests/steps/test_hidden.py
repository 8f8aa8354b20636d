"""The two hidden steps as a user meets them: keys, logs, pipelines and examples."""

import datetime as dt
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import dstoch
from dstoch.cli.main import cli
from dstoch.methods.hidden import search, traces
from dstoch.pipeline.load import load
from dstoch.steps.step import compute_in_memory
from tests.helpers import ROOT, assert_frequencies, plain_xarray, result_files
from tests.methods.hidden.nets import DELAYS, RATES, RUNNING, START, TESTER, coin, columns, machine, machines, normal

pytestmark = pytest.mark.filterwarnings("ignore::dstoch.DstochWarning")

LOG = {"time": [105.5, 142.25, 230.5], "symbol": ["ok", "defective", "ok"]}
SIX = dt.datetime(2024, 3, 14, 6)
DATED = {"data": {"time": ["2024-03-14 06:01:45"], "symbol": ["ok"]}, "time_unit": "seconds", "origin": SIX}
UNIFORM = {"dist": "uniform", "low": 100, "high": 120}
UP = {"up": 1, "down": 0}
FAIL = {"from": "up", "to": "down", "delay": normal(100, 20), "emit": {"stop": 1}}
MEND = {"from": "down", "to": "up", "delay": normal(40, 20), "emit": {"go": 1}}


def command(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


def known(data, net=TESTER, **keys):
    return dstoch.hidden_fit(RUNNING, net, data, parameters=RATES, **keys)


def changed(**keys):
    return {"transitions": TESTER | {"machine0": TESTER["machine0"] | keys}}


def simulated(**changes):
    logs = {"kind": "hidden-trace", "places": RUNNING, "transitions": TESTER, "parameters": RATES, "horizon": 6000}
    rates = {"kind": "hidden-fit", "data": {"from": "logs"}, "start": START, "starts": 2}
    return {"seed": 3, "steps": {"logs": logs | {"replications": 3}, "rates": rates | changes}}


@pytest.fixture(scope="module")
def rounded():
    trace = dstoch.hidden_trace(RUNNING, TESTER, horizon=40_000, parameters=RATES, resolution=1)
    assert (np.diff(trace.time) == 0).any()
    return trace


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": LOG | {"symbol": ["ok", "scrap", "x"]}}, 'row 2: no transition emits "scrap". The net emits'),
        ({"data": LOG | {"symbol": ["ok", "ok", "defectve"]}}, 'Did you mean "defective"?'),
        ({"data": LOG | {"symbol": ["ok", "", "ok"]}}, 'row 2, column "symbol": the cell is empty'),
        ({"data": LOG | {"time": [3, -1, 5]}}, 'row 2, column "time": -1 is before time zero'),
        ({"data": LOG | {"time": [3, 4, "soon"]}}, 'row 3, column "time": "soon" is not a number'),
        (changed(emit={"defective": "p0", "ok": 0.9}), 'machine0.emit": the probabilities sum to 0.97 at p0 = 0.07'),
        (changed(emit={"defective": "p0", "ok": 0.93}), "sum to 1 at p0 = 0.07, but not at other values"),
        (changed(emit={"defective": 1.2, "ok": -0.2}), 'emit.defective": is 1.2, but a probability'),
        (changed(emit=coin("q")), '"q" is unknown. Give it a value in parameters, or list it in start'),
        (changed(to=["runing"]), 'there is no place "runing". Did you mean "running"?'),
        (changed(delay={"dist": "fixed", "value": 3}), "a delay needs a density"),
        (changed(delay=normal(150, "-p0")), "machine0.delay.sd"),
        (changed(delay=normal(150, "300 * p0")) | {"method": "iterative"}, 'a delay uses p0. Use "direct"'),
        (changed(memory="always"), "machine0.memory"),
        ({"places": [{"probability": 0.5, "tokens": RUNNING}]}, 'key "places": the probabilities sum to 0.5'),
        ({"places": {"running": -1}}, "places.running"),
        ({"start": START | {"p2": 0.1}}, 'start.p2": no probability or delay uses it'),
        ({"start": START | {"p0": 1.5}}, "is 1.5 at p0 = 1.5"),
        ({"parameters": {"p0": 0.1}}, 'start.p0": is also in parameters'),
        ({"bounds": {"p0": [0.1, 0.2]}}, "0.07 is outside its bounds"),
        ({"bounds": {"p": [0, 1]}}, 'bounds.p": is not in start'),
        ({"method": "polynomial"}, "needs exactly one unknown in start, not 2"),
        (
            changed(emit=coin("sqrt(p1)")) | {"start": {"p1": 0.1}, "method": "polynomial"},
            "needs every probability to be a polynomial in p1",
        ),
        ({"pooled": False}, "the data has no unit column"),
        ({"data": {"from": "logs"}}, "only a pipeline has other steps"),
        ({"origin": SIX}, 'key "origin": must be a number'),
        (DATED | {"origin": None}, 'key "origin": is missing'),
        (DATED | {"time_unit": "shifts"}, "the delays need a unit of time"),
        (DATED | {"origin": "2024-03-14 07:00"}, "06:01:45 is before time zero"),
        (DATED | {"origin": "06:00:00"}, "Give both a date, or neither"),
        (DATED | {"origin": "2024-03-14T06:00:00Z"}, "Give both a time zone, or neither"),
        (DATED | {"origin": "03/04/2024"}, "could be several dates"),
        (DATED | {"origin": {"a": SIX}}, "has no unit column"),
        (
            DATED | {"data": {"time": ["23:59:00", "00:01:00"], "symbol": ["ok"] * 2}, "origin": "23:57:00"},
            "A log that passes midnight needs dates",
        ),
    ],
)
def test_a_faulty_fit_is_refused_with_its_place_and_reason(keys, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        dstoch.hidden_fit(**{"places": RUNNING, "transitions": TESTER, "data": LOG, "start": START} | keys)


@pytest.mark.parametrize(
    ("net", "rows", "line", "reason"),
    [
        ({"fail": FAIL}, "190.5,stop 90.5,stop", 2, "leave (down = 1), where no transition is enabled"),
        ({"fail": FAIL, "mend": MEND}, "90.5,stop 190.5,stop", 3, "no enabled transition (mend) can emit it"),
        ({"fail": FAIL | {"delay": UNIFORM}}, "50,stop", 2, "fail cannot fire at age 50"),
        ({"fail": FAIL, "mend": MEND | {"delay": UNIFORM}}, "90,stop 290,go", 3, "mend must have fired before age 200"),
    ],
)
def test_an_impossible_event_is_refused_with_its_line_in_the_file(tmp_path, net, rows, line, reason):
    (tmp_path / "log.csv").write_text("\n".join(["time,symbol", *rows.split()]))
    with pytest.raises(dstoch.InputError, match=f"log.csv, line {line}: the net cannot explain .*{re.escape(reason)}"):
        dstoch.hidden_fit(UP, net, tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"horizon": 0}, 'key "horizon"'),
        ({"horizon": 1}, "nothing fires by time 1"),
        ({"parameters": {"p0": 0.1}}, "list it in vary"),
        ({"vary": {"p0": normal(0.1, 1)}, "replications": 50}, "makes a probability or a delay invalid"),
        ({"horizon": 1e9, "replications": 100_000}, "a log has more than 200 events"),
    ],
)
def test_a_faulty_trace_is_refused(keys, message):
    with pytest.raises(dstoch.InputError, match=message):
        dstoch.hidden_trace(RUNNING, TESTER, **{"horizon": 1000, "parameters": RATES} | keys)


def test_a_trace_draws_its_markings_and_parameters_and_says_when_the_net_stops():
    places = [{"probability": 0.3, "tokens": {"up": 2, "down": 0}}, {"probability": 0.7, "tokens": UP}]
    net, vary = {"fail": FAIL | {"delay": normal("m", 1e-6)}}, {"m": UNIFORM}
    trace = dstoch.hidden_trace(places, net, horizon=1000, replications=400, vary=vary)
    assert_frequencies(float((trace.final_tokens.sel(place="down") == 2).mean()), 0.3, 400)
    np.testing.assert_allclose(trace.time[np.unique(trace.unit, return_index=True)[1]], trace.truth[:, 0], atol=1e-4)
    assert stats.kstest(trace.truth[:, 0], stats.uniform(100, 20).cdf).pvalue > 1e-5
    assert "400 logs ended before the horizon" in trace.attrs["warnings"]


@pytest.mark.parametrize(
    ("spelling", "origin"),
    [
        ("%Y-%m-%d %H:%M:%S", SIX),
        ("%d.%m.%Y %H:%M:%S", "14.03.2024 06:00"),
        ("%m/%d/%Y %I:%M:%S %p", np.datetime64(SIX)),
        ("%Y-%m-%dT%H:%M:%S+02:00", "2024-03-14T04:00:00Z"),
        ("%H:%M:%S", dt.time(6)),
    ],
)
def test_a_shuffled_log_of_clock_times_equals_its_numbers(tmp_path, rounded, spelling, origin):
    order, expected = np.random.default_rng(0).permutation(rounded.sizes["event"]), known(rounded)
    times, symbols = rounded.time.values[order], rounded.symbol.values[order]
    rows = [f"{SIX + dt.timedelta(seconds=t):{spelling}};{s}" for t, s in zip(times, symbols, strict=True)]
    (tmp_path / "log.csv").write_text("\n".join(["Stamp;Result", *rows]))
    names = {"time": "Stamp", "symbol": "Result"}
    result = known(tmp_path / "log.csv", origin=origin, time_unit="seconds", columns=names)
    assert (float(result.loglik), result.attrs["resolution"]) == (pytest.approx(float(expected.loglik), abs=1e-9), 1)
    np.testing.assert_allclose(result.source.sortby("row"), expected.source[order], atol=1e-12)


def test_the_unit_of_time_scales_the_density_and_leaves_the_causes(rounded):
    data = {"time": np.datetime64(SIX) + rounded.time.values.astype("timedelta64[s]"), "symbol": rounded.symbol.values}
    net = machines(normal(150 / 60, 25 / 60), normal(2, 20 / 60))
    minutes, seconds = known(data, net, origin=SIX, time_unit="minutes"), known(rounded)
    assert float(minutes.loglik - seconds.loglik) == pytest.approx(rounded.sizes["event"] * np.log(60))
    np.testing.assert_allclose(minutes.source, seconds.source, atol=1e-9)


def test_each_unit_may_have_its_own_time_zero():
    data = {"time": [1105.5, 105.5, 1142.25, 142.25], "symbol": ["ok"] * 4, "unit": ["line 10", "line 2"] * 2}
    result = known(data, origin={"line 2": 0, "line 10": 1000}, pooled=False)
    assert (result.unit.values.tolist(), result.row.values.tolist()) == (["line 2", "line 10"], [1, 3, 0, 2])
    assert result.loglik[0] == result.loglik[1]
    with pytest.raises(dstoch.InputError, match='no time zero for the unit "line 10"'):
        known(data, origin={"line 2": 0})


def test_the_chance_of_a_gap_is_its_survival_and_is_uniform_under_the_right_net():
    result = known(LOG, machines(DELAYS[0]))
    np.testing.assert_allclose(result.gap_probability, stats.norm(150, 25).sf([105.5, 36.75, 88.25]))
    result = known(dstoch.hidden_trace(RUNNING, TESTER, horizon=300_000, parameters=RATES))
    assert stats.kstest(result.gap_probability, "uniform").pvalue > 1e-5
    assert result.attrs["warnings"] == ""


@pytest.mark.parametrize(("stretch", "word"), [(1 / 60, "sooner"), (0.7, "sooner"), (1.4, "later")])
def test_delays_that_do_not_fit_the_log_are_pointed_out(rounded, stretch, word):
    result = known(columns(rounded) | {"time": rounded.time.values * stretch})
    assert f"too many events come {word}" in result.attrs["warnings"]


@pytest.mark.parametrize("resolution", [1, 30, 100])
def test_coarse_stamps_are_not_mistaken_for_wrong_delays(resolution):
    for net in (TESTER, machines({"dist": "exponential", "mean": 30})):
        trace = dstoch.hidden_trace(RUNNING, net, horizon=60_000, parameters=RATES, resolution=resolution)
        assert known(trace, net, prune=1e-9).attrs["warnings"] == ""


@pytest.mark.parametrize("dated", [False, True])
def test_times_on_a_coarser_grid_than_their_digits_show_are_pointed_out(dated):
    def stamped(net):
        data = columns(dstoch.hidden_trace(RUNNING, net, horizon=5000, parameters=RATES, resolution=20))
        if not dated:
            return {"net": net, "data": data}
        return DATED | {"net": net, "data": data | {"time": [SIX + dt.timedelta(seconds=t) for t in data["time"]]}}

    assert "Set resolution = 20" in known(**stamped(TESTER)).attrs["warnings"]
    narrow = stamped(machines({"dist": "uniform", "low": 105, "high": 115}))
    with pytest.raises(dstoch.InputError, match="set resolution = 20"):
        known(**narrow)
    assert np.isfinite(known(**narrow, resolution=20).loglik)


def test_a_stamp_that_was_cut_to_before_time_zero_is_at_time_zero():
    data = {"time": ["2024-03-14 06:00", "2024-03-14 06:03"], "symbol": ["ok", "ok"]}
    assert known(data, origin="2024-03-14 06:00:10", time_unit="seconds").time.values.tolist() == [0, 170]
    with pytest.raises(dstoch.InputError, match="before time zero"):
        known(data, origin="2024-03-14 06:01:00", time_unit="seconds")


def test_importing_the_steps_does_not_load_numba():
    kinds = "dstoch.steps.hidden_fit.kind, dstoch.steps.hidden_trace.kind"
    code = f"import sys, {kinds}; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_delays_from_many_short_logs_come_with_a_warning():
    net = {"only": machine({"dist": "exponential", "mean": "m"}, {"ok": 1})}
    for horizon, warned in ((4, True), (400, False)):
        logs = dstoch.hidden_trace(RUNNING, net, horizon=horizon, parameters={"m": 1}, replications=30)
        result = dstoch.hidden_fit(RUNNING, net, logs, start={"m": 2}, starts=1)
        assert ("many and short" in result.attrs["warnings"]) == warned


def test_identical_machines_with_one_maximum_are_still_said_to_be_alike():
    """Every pair of items has one defect, so neither machine can be the worse for long."""
    times = np.repeat(120.0 * np.arange(1, 41), 2) + np.tile([-0.25, 0.25], 40)
    data = {"time": times, "symbol": ["ok", "ok", "defective", "defective"] * 20}
    result = dstoch.hidden_fit(RUNNING, machines(*[normal(120, 20)] * 2), data, start=START)
    np.testing.assert_allclose(result.equal_estimate, [[0.5, 0.5]], atol=1e-5)
    assert "The log cannot tell these sources apart" in result.attrs["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("pooled", [True, False])
def test_a_pipeline_on_a_cluster_has_the_bits_of_the_plain_functions(client, store, pooled):
    dstoch.run(simulated(pooled=pooled), out=store, client=client)
    logs = dstoch.hidden_trace(RUNNING, TESTER, horizon=6000, parameters=RATES, replications=3, seed=3)
    rates = dstoch.hidden_fit(RUNNING, TESTER, logs, start=START, starts=2, pooled=pooled, seed=3)
    xr.testing.assert_equal(plain_xarray(store, "logs"), logs)
    xr.testing.assert_equal(plain_xarray(store, "rates"), rates)
    assert rates.estimate.dims == ("unit", "parameter")[pooled:]


def test_more_logs_extend_a_store_and_the_fit_follows(client, store, tmp_path):
    pipeline = simulated(start={}, parameters=RATES)
    dstoch.run(pipeline, out=store, client=client)
    pipeline["steps"]["logs"]["replications"] = 5
    assert dstoch.run(pipeline, out=store, client=client)["rates"].sizes["unit"] == 5
    dstoch.run(pipeline, out=tmp_path / "fresh.zarr", client=client)
    assert result_files(store) == result_files(tmp_path / "fresh.zarr")


def test_an_exported_trace_is_a_log_and_a_change_to_it_is_noticed(client, store, tmp_path):
    direct = dstoch.run(simulated(start={}, parameters=RATES), out=store, client=client)["rates"].loglik.values
    log, text = tmp_path / "log.csv", command("show", store, "logs", "symbol", "--format", "csv").stdout
    keys = {"kind": "hidden-fit", "places": RUNNING, "transitions": TESTER, "data": str(log), "parameters": RATES}

    def run(text):
        log.write_text(text)
        return dstoch.run({"steps": {"fit": keys}}, out=tmp_path / "file.zarr", client=client)["fit"]

    assert run(text).loglik.values == direct
    with pytest.raises(dstoch.InputError, match="data"):
        run(text.replace(",ok", ",defective", 1))


def test_logs_must_come_from_a_trace_and_need_no_reading(client, store):
    with pytest.raises(dstoch.InputError, match='key "origin": is for reading a table'):
        dstoch.run(simulated(origin=0), out=store, client=client)
    pipeline = simulated()
    pipeline["steps"]["again"] = {"kind": "hidden-fit", "data": {"from": "rates"}}
    with pytest.raises(dstoch.InputError, match="logs come from a hidden-trace step"):
        dstoch.run(pipeline, out=store, client=client)


def test_reading_a_pipeline_simulates_no_logs(monkeypatch):
    monkeypatch.setattr(traces, "simulate", None)
    settings = load(simulated()).steps["rates"].settings()
    assert (settings["data"], list(settings["transitions"])) == ({"from": "logs"}, list(TESTER))


@pytest.mark.parametrize("key", ["places", "transitions"])
def test_a_fit_of_a_table_needs_its_own_net(key):
    keys = {"kind": "hidden-fit", "places": RUNNING, "transitions": TESTER, "data": LOG, "parameters": RATES}
    del keys[key]
    with pytest.raises(dstoch.InputError, match=f'key "{key}": is missing'):
        load({"steps": {"fit": keys}})


def test_separate_fits_give_no_parameters_to_another_step():
    pipeline = simulated(pooled=False)
    pipeline["steps"]["again"] = pipeline["steps"]["logs"] | {"parameters": {"from": "rates"}}
    with pytest.raises(dstoch.InputError, match="an estimate for each unit"):
        load(pipeline)


def test_a_fit_of_a_trace_can_be_changed_after_it_was_pickled(rounded):
    keys = {"kind": "hidden-fit", "places": RUNNING, "transitions": TESTER, "data": rounded, "parameters": START}
    step = pickle.loads(pickle.dumps(load({"steps": {"fit": keys}}).steps["fit"]))
    assert step.spec.replace({}) == step.spec
    xr.testing.assert_identical(compute_in_memory(step.replace({("parameters",): RATES})), known(rounded))


def test_searches_that_do_not_converge_are_pointed_out_or_refused(monkeypatch):
    direct, converged = search.LikelihoodSearch.direct, iter([True, False, False, False])

    def unfinished(self, point):
        end = direct(self, point)
        return end if next(converged) else end | {"settled": False, "loglik": end["loglik"] + 1}

    monkeypatch.setattr(search.LikelihoodSearch, "direct", unfinished)
    keys = {"start": START, "starts": 2, "method": "direct"}
    assert "did not converge" in dstoch.hidden_fit(RUNNING, TESTER, LOG, **keys).attrs["warnings"]
    with pytest.raises(dstoch.InputError, match="the likelihood has no maximum"):
        dstoch.hidden_fit(RUNNING, TESTER, LOG, **keys)


def test_an_interval_that_does_not_converge_is_refused_with_its_unit(monkeypatch):
    def unfinished(*_arguments, **_keys):
        raise dstoch.InputError("the search did not converge.")

    monkeypatch.setattr(search.profile, "profile_bounds", unfinished)
    with pytest.raises(dstoch.InputError, match='for unit "east", the search did not converge'):
        dstoch.hidden_fit(RUNNING, TESTER, LOG | {"unit": ["east"] * 3}, start=START, starts=1, pooled=False)


def test_the_tester_runs_from_its_copy_and_prints_what_the_manual_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("example", "tester").exit_code == command("check", "tester.toml").exit_code == 0
    ran = command("run", "tester.toml", "--quiet", "--workers", 1)
    assert (ran.exit_code, ran.stderr) == (0, "")
    assert ran.stdout.strip() in (ROOT / "docs/hidden.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_ten_traces_recover_their_rates(client, store):
    rates = dstoch.run(ROOT / "pipelines/tester-accuracy.toml", out=store, client=client)["rates"]
    assert rates.estimate.shape == (10, 2)
    assert (abs(rates.estimate - rates.truth) < rates.upper - rates.lower).all()


def test_both_methods_find_the_twins_two_maxima(client, store):
    tree = dstoch.run(ROOT / "pipelines/tester-twins.toml", out=store, client=client)
    np.testing.assert_allclose(tree["polynomial"].maxima, tree["iterative"].equal_estimate[:, 0], atol=1e-5)
    assert (tree["polynomial"].sizes["maximum"], tree["iterative"].saddle.values[0]) == (2, 1)
