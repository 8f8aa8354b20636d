"""Sweeps: their values, their paired errors, and what a later run keeps."""

import json
import re

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dstoch
from dstoch.engine.blocks import WorkInMemory
from dstoch.pipeline.load import load
from dstoch.report.summaries import findings_of, tables_of
from dstoch.steps.meta.sweep_summary import sweep_tables
from dstoch.steps.step import compute_in_memory
from tests.helpers import ARRIVALS, SIGMAS, assert_estimate, likelihood_keys, plain_xarray, result_files, simulate_keys
from tests.steps.stress_strength import kind as stress_strength

PUMP = {
    "kind": "availability",
    "structure": {"works": "pump"},
    "components": {"pump": {"life": {"dist": "exponential", "mean": 9}, "repair": {"dist": "exponential", "mean": 1}}},
    "horizon": 10,
    "intervals": 2,
    "replications": 4000,
}
REPAIR = "components.pump.repair.mean"


def swept(keys, **axes):
    sweep = {dim: {"key": key, "values": values} for dim, (key, values) in axes.items()}
    return {"steps": {"a": keys | {"sweep": sweep}}}


def arrivals(*rates, **changes):
    keys = simulate_keys(model=ARRIVALS, parameters={}, times=[1, 3], replications=9000) | changes
    return swept(keys, rate=("parameters.lam", list(rates)))


def in_memory(pipeline, seed=0):
    step = load(pipeline | {"seed": seed}).steps["a"]
    return step.job.run(WorkInMemory()).to_dataset(step.plain.kind.name)


def test_each_point_has_the_runs_and_the_summaries_of_the_step_alone(client, store):
    dstoch.run(arrivals(2, 0.5), store, client)
    for result in (plain_xarray(store, "a"), dstoch.open(store)["a"].to_dataset()):
        for rate in (2, 0.5):
            alone = dstoch.simulate(ARRIVALS, {"lam": rate}, [1, 3], replications=9000)
            xr.testing.assert_equal(result.sel(rate=rate, drop=True)[list(alone.data_vars)], alone)


def test_the_paired_error_of_nested_poisson_counts_is_that_of_their_difference():
    result = in_memory(arrivals(2, 2.1)).sel(rate=2.1)
    expected = 0.1 * result["time"].values
    assert_estimate(result, "n_mean_change", expected)
    np.testing.assert_allclose(result["n_mean_change_se"], np.sqrt(expected / 9000), rtol=SIGMAS / np.sqrt(2 * 127))


@pytest.mark.parametrize(
    ("pipeline", "names"),
    [
        (swept(PUMP, x1=(REPAIR, [1, 1.2])), ["downtime_mean", "availability", "mean_down_time"]),
        (swept(likelihood_keys(replications=2000), x1=("parameters.delta", [0.078, 0.08])), ["loglik"]),
        (
            swept(
                likelihood_keys(model=ARRIVALS, parameters={}, data={"time": [1, 2], "n": [1, 4]}, replications=2000),
                x1=("parameters.lam", [1.5, 1.6]),
            ),
            ["loglik"],
        ),
    ],
)
@pytest.mark.slow
def test_a_paired_error_is_the_spread_of_the_change_over_seeds(pipeline, names):
    results = [in_memory(pipeline, seed).isel(x1=1) for seed in range(40)]
    for name in names:
        change, error, own = (
            np.array([r[name + end].values.ravel()[-1] for r in results]) for end in ("_change", "_change_se", "_se")
        )
        assert abs(change.std(ddof=1) / np.sqrt((error**2).mean()) - 1) < SIGMAS / np.sqrt(2 * 39)
        assert error.mean() < own.mean()


def test_two_keys_give_a_grid_that_equals_the_closed_form():
    lives, repairs = np.array([9, 30]), np.array([0.5, 1, 4])
    keys = PUMP | {"method": "exact"}
    result = in_memory(swept(keys, life=("components.pump.life.mean", lives), repair=(REPAIR, repairs)))
    fail, mend = 1 / lives[:, None], 1 / repairs
    expected = (mend + fail * np.exp(-10 * (fail + mend))) / (fail + mend)
    np.testing.assert_allclose(result["availability"].sel(time=10), expected, rtol=1e-6)
    assert len(json.loads(result.attrs["answers"])[0][2]) == 6


def test_points_with_other_parameters_are_aligned_by_label():
    data = {"time": stats.weibull_min(2).ppf(np.linspace(0.05, 0.95, 19)), "status": ["failed"] * 19}
    keys = {"kind": "life-fit", "data": data, "bounds": "none"}
    result = in_memory(swept(keys, law=("dist", ["exponential", "weibull"])))
    assert result["dist"].values.tolist() == ["exponential", "weibull"]
    assert result["estimate"].sel(law="exponential", parameter="mean") == pytest.approx(data["time"].mean())
    assert np.isnan(result["estimate"].sel(law="exponential", parameter="shape"))


def test_adding_a_value_anywhere_computes_only_that_point(client, store, tmp_path, capsys):
    stale = dstoch.run(arrivals(1, 3), store, client)["a"]
    dstoch.run(arrivals(0.5, 1, 2, 3), store, client)
    assert "extended; kept 18,000 replications, computed 18,000 replications" in capsys.readouterr().err
    dstoch.run(arrivals(0.5, 1, 2, 3), tmp_path / "fresh", client)
    assert result_files(store) == result_files(tmp_path / "fresh")
    with pytest.raises(dstoch.StoreError, match="Open the store again"):
        stale["n"].load(scheduler="synchronous")
    dstoch.run(arrivals(0.5, 1, 2, 3), store, client)
    assert "skipped" in capsys.readouterr().err
    dstoch.run(arrivals(0.5, 1, 2, 3, replications=10_000), store, client)
    assert "extended; kept 32,768" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "named"), [(arrivals(1), "sweep.rate.values"), (arrivals(1, 3, times=[1, 4]), "times was")]
)
def test_any_other_change_is_refused(client, store, change, named):
    dstoch.run(arrivals(1, 3), store, client)
    with pytest.raises(dstoch.InputError, match=named):
        dstoch.run(change, store, client)


def test_a_change_beside_a_key_that_is_stored_under_another_name_is_noticed(client, store):
    def pipeline(shape):
        repair = {"dist": "gamma", "shape": shape}
        keys = PUMP | {"components": {"pump": PUMP["components"]["pump"] | {"repair": repair}}}
        return swept(keys, mend=("components.pump.repair.rate", [1, 2]))

    dstoch.run(pipeline(2), store, client)
    with pytest.raises(dstoch.InputError, match="differs from the step in the store"):
        dstoch.run(pipeline(3), store, client)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"r": ("components.pump.repair.men", [1])}, 'unknown key for exponential. Did you mean "mean"?'),
        ({"r": (REPAIR, [1, -2])}, "must be above 0, not -2.\nThe sweep was at r = -2."),
        ({"r": (REPAIR, [1, 1.0])}, "1.0 is listed twice"),
        ({"r": (REPAIR, [])}, "is empty"),
        ({"time": (REPAIR, [1])}, "results use time, interval"),
        ({"r": (REPAIR, [1]), "R": ("seed", [1])}, "is the name of another dimension"),
        ({"r": (f"a.{REPAIR}", [1])}, "without the step's name"),
        ({"r": (REPAIR, [1]), "s": ("components.pump", [{}])}, "which is swept too"),
        ({"r": ("kind", ["simulate"])}, "cannot be swept"),
        ({"r": (REPAIR, range(1, 41)), "s": ("seed", range(40))}, "has 1,600 points, and the limit is 1,000"),
    ],
)
def test_a_faulty_sweep_is_refused_before_any_work(axes, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        load(swept(PUMP, **axes))


@pytest.mark.parametrize("key", [f"a.{REPAIR}", f"steps.a.{REPAIR}"])
def test_a_swept_key_cannot_be_set(key):
    with pytest.raises(dstoch.InputError, match=re.escape("Set a.sweep.r.values")):
        load(swept(PUMP, r=(REPAIR, [1, 2])), {key: 300})


def test_a_sweep_of_a_key_that_nothing_uses_is_pointed_out():
    keys = PUMP | {"components": PUMP["components"] | {"default": PUMP["components"]["pump"]}}
    result = in_memory(swept(keys, used=(REPAIR, [1, 2]), idle=("components.default.repair.mean", [1, 2])))
    assert re.findall("Every value of (.*) gives the same", result.attrs["warnings"]) == ["idle"]


def tables(result):
    return {title: (header, rows, notes) for title, header, rows, notes, _ in json.loads(result.attrs["answers"])}


def test_a_new_first_point_that_changes_the_blocks_gives_a_fresh_run_s_result(client, store, tmp_path):
    keys = {key: value for key, value in PUMP.items() if key != "horizon"} | {"replications": 200, "importance": []}
    dstoch.run(swept(keys, period=("horizon", [10])), store, client)
    for out in (store, tmp_path / "fresh"):
        dstoch.run(swept(keys, period=("horizon", [50_000, 10])), out, client)
    assert result_files(store) == result_files(tmp_path / "fresh")


def test_one_component_of_several_that_take_the_default_can_be_swept_or_set():
    keys = PUMP | {"structure": {"works": "pump and b"}, "method": "exact", "horizon": 500}
    keys["components"] = {"default": PUMP["components"]["pump"]}
    result = in_memory(swept(keys, mend=(REPAIR, [1, 3])))
    np.testing.assert_allclose(result["availability"].sel(time=500), [0.9 * 0.9, 0.9 * 0.75], rtol=1e-6)
    alone = compute_in_memory(load({"steps": {"a": keys}}, {f"a.{REPAIR}": 3}).steps["a"])
    assert alone["availability"].sel(time=500) == pytest.approx(0.9 * 0.75)


def test_a_swept_duration_has_the_unit_of_time():
    pipeline = swept(PUMP | {"time_unit": "days"}, mend=(REPAIR, [1, 2]), draw=("seed", [1, 2]))
    result = in_memory(pipeline)
    assert [result[dim].attrs["units"] for dim in ("mend", "draw")] == ["days", "arbitrary"]
    assert "mend = 1 day, draw = 1" in dstoch.plot(result, "availability").get_suptitle()
    assert "different seeds are independent" in tables(result)["unavailability at 4 points"][2][0]


def test_points_with_other_times_are_compared_where_they_can_be():
    keys = simulate_keys(model=ARRIVALS, parameters={"lam": 2}, replications=9000)
    result = in_memory(swept(keys, grid=("times", [[1, 2], [2, 3]]), rate=("parameters.lam", [2, 3])))
    change = result.isel(grid=1, rate=1)
    assert_estimate(change.sel(time=2), "n_mean_change", 2)
    assert change["n_mean_change"].sel(time=[1, 3]).isnull().all()
    apart = in_memory(swept(keys, grid=("times", [[4], [1, 2]])))
    _, rows, _ = tables(apart)["mean n at its last time at 2 points"]
    np.testing.assert_allclose([float(row[1].split()[0]) for row in rows], [8, 4], atol=SIGMAS * np.sqrt(8 / 9000))
    assert dstoch.plot(apart, "sweep").axes[0].lines[0].get_ydata().round().tolist() == [8, 4]


def test_a_fit_s_table_has_each_parameter_s_own_unit_and_no_one_confidence_for_all():
    data = {"time": stats.weibull_min(2).ppf(np.linspace(0.05, 0.95, 19)), "status": ["failed"] * 19}
    keys = {"kind": "life-fit", "data": data, "dist": "weibull", "time_unit": "days"}
    found = tables(in_memory(swept(keys, level=("confidence", [0.8, 0.99]))))
    assert found["scale at 2 points"][0] == ["level", "scale (days)", "confidence interval"]
    assert found["shape at 2 points"][0][1] == "shape"


def test_a_swept_label_is_still_there_for_the_report():
    keys = {"kind": "gamma-cdf", "shape": "t", "rate": "2", "x": [1, 2]}
    said = findings_of(in_memory(swept(keys, age=("time", [3, 1]))))
    assert "At time 3, the level of wear is 1.5 on average." in said[-1]


def test_a_selected_point_is_drawn_without_the_others_padding():
    result = in_memory(swept(PUMP | {"method": "exact"}, period=("horizon", [10, 4])))
    assert dstoch.plot(result.sel(period=4), "availability").axes[0].lines[0].get_xdata().tolist() == [0, 2, 4]


def test_a_kind_without_metrics_is_compared_by_its_single_numbers():
    variables = {"cost": ("z", [1.0, 2]), "cost_se": ("z", [0.1, 0.1]), "curve": (("z", "time"), np.ones((2, 3)))}
    result = xr.Dataset(variables, {"z": [5, 6]}, {"kind": "new", "sweeps": '{"z": "x"}'})
    (answer,) = sweep_tables(stress_strength.KIND, result)
    assert answer.rows == [["5", "1.00 ± 0.10"], ["6", "2.00 ± 0.10"]]


@pytest.mark.parametrize(
    ("values", "prefixes"), [([True, False], ["", "by_unit_"]), ([False, True], ["", "without_unit_"])]
)
def test_a_point_whose_variables_have_other_dimensions_keeps_its_values(values, prefixes):
    symbols = ["bad", "ok", "ok", "ok", "bad", "bad", "bad", "ok"]
    keys = {
        "kind": "hidden-fit",
        "places": {"up": 1},
        "transitions": {
            "m": {
                "from": ["up"],
                "to": ["up"],
                "delay": PUMP["components"]["pump"]["repair"],
                "emit": {"bad": "p", "ok": "1 - p"},
            }
        },
        "data": {"unit": list("aaaabbbb"), "time": [1, 2, 3, 4] * 2, "symbol": symbols},
        "start": {"p": 0.4},
    }
    result = in_memory(swept(keys, pool=("pooled", values)))
    for point, (pooled, prefix) in enumerate(zip(values, prefixes, strict=True)):
        found = result[f"{prefix}estimate"].isel(pool=point).values.ravel()
        np.testing.assert_allclose(found, [0.5] if pooled else [0.25, 0.75], rtol=1e-6)
    assert f"stored apart, as {prefixes[1]}loglik" in result.attrs["warnings"]
    assert "over the sweep" not in " ".join(findings_of(result))


def test_a_swept_variable_is_described_for_all_its_points():
    keys = {"kind": "life-fit", "data": {"time": [3, 5, 6, 9, 14]}, "time_unit": "years"}
    result = in_memory(swept(keys, law=("dist", ["weibull", "lognormal", "exponential"])))
    assert result["estimate"].attrs["units"] == "years for scale, mean"
    assert all(row[1] for answer in tables_of(result) for row in answer.rows)
    bound = in_memory(swept(PUMP, level=("confidence", [0.9, 0.99])))["unavailability_upper"]
    assert bound.attrs["long_name"] == "90% upper bound of unavailability, or what corresponds to it at each point"


def test_a_range_of_values_is_refused_with_the_limit_of_a_sweep():
    with pytest.raises(dstoch.InputError, match="between 1 and 1,000 values"):
        load(swept(PUMP, repair=(REPAIR, {"start": 1, "stop": 1e9, "step": 1})))


def test_a_dimension_that_only_later_points_have_leaves_the_first_point_s_words_alone():
    data = {"unit": ["a", "a", "b", "b"], "time": [1, 2, 1, 2], "n": [1, 3, 2, 4]}
    keys = likelihood_keys(model=ARRIVALS, parameters={"lam": 2}, data=data, replications=2000, rows="independent")
    alone = " ".join(findings_of(in_memory({"steps": {"a": keys}})))
    assert alone in findings_of(in_memory(swept(keys, scheme=("rows", ["independent", "joint"]))))[-1]
