import tracemalloc

import numpy as np
import pytest
import xarray as xr

import dstoch
from tests.helpers import BLOCK, GATE, PAPER, SIGMAS, master_equation

TIMES = [6, 8, 10, 12, 14]


def test_the_summaries_are_those_of_the_kept_runs():
    result = dstoch.simulate(dstoch.Corrosion(lattice=(100, 100)), PAPER, np.array(TIMES), replications=2 * BLOCK + 77)
    runs = result["corroded"]
    assert runs.dims == ("replication", "time")
    np.testing.assert_allclose(result["corroded_mean"], runs.mean("replication"), rtol=1e-12)
    np.testing.assert_allclose(result["corroded_sd"], runs.std("replication", ddof=1), rtol=1e-12)
    np.testing.assert_allclose(result["corroded_quantile"], np.quantile(runs, result["quantile"], axis=0), rtol=1e-9)
    summaries_only = dstoch.simulate(GATE, PAPER, TIMES, replications=2 * BLOCK + 77, keep=False)
    xr.testing.assert_identical(summaries_only, result.drop_vars("corroded"))


def test_mean_and_spread_match_the_master_equation():
    parameters = {"nu": 0.05, "q": 1.6, "delta": 0.7}
    result = dstoch.simulate(GATE | {"lattice": [2, 4], "neighbours": 8}, parameters, [1, 2], replications=1e5)
    chance, percent = master_equation(2, 4, 8, **parameters, times=[1, 2]), np.linspace(0, 100, 9)
    mean = chance @ percent
    for name, exact in {"corroded_mean": mean, "corroded_sd": np.sqrt(chance @ percent**2 - mean**2)}.items():
        assert (abs(result[name] - exact) < SIGMAS * result[f"{name}_se"]).all()


def test_without_keep_memory_does_not_grow_with_the_replications(paused_cluster):
    def peak(replications):
        tracemalloc.start()
        dstoch.simulate(GATE, PAPER, [1, 2], replications=replications, keep=False)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(BLOCK)
    assert peak(60 * BLOCK) < 1.1 * peak(3 * BLOCK)


def test_a_surface_is_the_lattice_of_its_replication():
    result = dstoch.simulate(GATE, PAPER, TIMES, replications=50, surfaces=[41, 2])
    from_surfaces = (result["corrosion_time"] <= result["time"]).mean(["row", "column"]) * 100
    np.testing.assert_allclose(from_surfaces.transpose("surface", "time"), result["corroded"].isel(replication=[41, 2]))
    assert result["surface"].values.tolist() == [41, 2]
    assert ((result["corrosion_cause"] == 0) == np.isinf(result["corrosion_time"])).all()
    assert set(np.unique(result["corrosion_cause"])) == {0, 1, 2}


def test_parameter_sets_share_random_numbers_and_seeds_do_not():
    base = dstoch.simulate(GATE, PAPER, [14], replications=2000)["corroded"]
    faster = dstoch.simulate(GATE, PAPER | {"delta": 0.08}, [14], replications=2000)["corroded"]
    reseeded = dstoch.simulate(GATE, PAPER, [14], replications=2000, seed=1)["corroded"]
    assert (faster >= base).all()
    assert abs(xr.corr(base, reseeded)) < SIGMAS / np.sqrt(2000)


def test_a_standard_error_of_zero_is_explained():
    with pytest.warns(dstoch.DstochWarning, match=r"same corroded at time 1\. .* below 0\.003"):
        dstoch.simulate(GATE, PAPER | {"nu": 1e-15}, [0, 1], replications=1000)


def test_one_replication_has_no_standard_error():
    with pytest.warns(dstoch.DstochWarning, match="One replication"):
        result = dstoch.simulate(GATE, PAPER, [5], replications=1)
    assert np.isnan(result["corroded_mean_se"]).all()


def test_a_result_can_be_saved_as_netcdf():
    result = dstoch.simulate(GATE, PAPER, TIMES, replications=100, surfaces=[0])
    xr.testing.assert_equal(xr.load_dataset(result.to_netcdf(engine="scipy")), result)


def test_times_can_be_a_range():
    result = dstoch.simulate(GATE, PAPER, {"start": 5.1, "stop": 5.4, "step": 0.1}, replications=20)
    assert result["time"].values.tolist() == [5.1, 5.2, 5.3, 5.4]


def test_a_typed_model_is_checked_like_a_pipeline():
    with pytest.raises(dstoch.InputError, match=r'key "neighbors": unknown key. Did you mean "neighbours"\?'):
        dstoch.Corrosion(lattice=(3, 3), neighbors=8)
