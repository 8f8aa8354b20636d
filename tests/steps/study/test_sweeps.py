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
from tests.helpers import ARRIVALS, SIGMAS, assert_estimate, likelihood_keys, plain_xarray, result_files, simulate_keys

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
    return load(pipeline | {"seed": seed}).steps["a"].compute(WorkInMemory())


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
        ({"time": (REPAIR, [1])}, "is the name of another dimension"),
        ({"r": (REPAIR, [1]), "s": ("components.pump", [{}])}, "which is swept too"),
        ({"r": ("kind", ["simulate"])}, "cannot be swept"),
        ({"r": (REPAIR, range(1, 41)), "s": ("seed", range(40))}, "has 1,600 points, and the limit is 1,000"),
    ],
)
def test_a_faulty_sweep_is_refused_before_any_work(axes, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        load(swept(PUMP, **axes))
