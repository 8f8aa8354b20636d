"""Covariates of the corrosion model."""

import re

import numpy as np
import pytest

import dstoch
from dstoch.inputs.grid import read_grid
from tests.helpers import GATE, PAPER, SIGMAS, assert_estimate
from tests.reference import corrosion as reference_corrosion

RUNS = 20_000


def corrode(lattice, parameters, times, runs=RUNS, **covariates):
    model = {"type": "corrosion", "lattice": lattice, "covariates": covariates}
    return dstoch.simulate(model, parameters, times, replications=runs)


@pytest.mark.parametrize(("link", "r"), [("exponential", np.exp), ("linear", lambda x: 1 + x)])
def test_without_spreading_each_site_has_the_hazard_of_its_factors(link, r):
    z, times = np.array([[0, 1, -1], [2, 0.5, 0]]), np.array([0.5, 2])
    result = corrode(
        [2, 3],
        {"nu": 0.2, "q": 0.7, "delta": 0, "beta_weld": 0.8, "beta_salt": 0.5},
        times,
        weld={"scales": "nu", "link": link, "sites": z.tolist()},
        salt={"scales": "nu", "link": link, "times": [0, 1], "values": [-1, 2]},
    )
    clock = r(-0.5) * np.minimum(times, 1) ** 0.7 + r(1.0) * (np.maximum(times, 1) ** 0.7 - 1)
    assert_estimate(result, "corroded_mean", 100 * -np.expm1(-0.2 * np.outer(clock, r(0.8 * z))).mean(axis=1))


@pytest.mark.slow
def test_factors_on_spreading_agree_with_the_literal_algorithm():
    covariates = {
        "splash": {"scales": "delta", "rows": [0, 1]},
        "season": {"scales": "delta", "times": [0, 0.6, 1.4], "values": [0, 1.5, -2]},
        "edge": {"scales": "nu", "columns": [0, 0]},
    }
    model = dstoch.Corrosion(lattice=(4, 4), covariates=covariates)
    parameters = {"nu": 0.05, "q": 1.3, "delta": 0.3, "beta_splash": -1.5, "beta_season": 1, "beta_edge": 1}
    process, rng = model._process(parameters), np.random.default_rng(0)
    slow = np.array([np.isfinite(reference_corrosion.surface(process, 2.0, rng)[0]) for _ in range(1200)])
    fast = np.array([np.isfinite(model.surface(parameters, 2.0, 0, run)["corrosion_time"]) for run in range(3000)])
    error = fast.std(axis=0) * np.sqrt(1 / len(slow) + 1 / len(fast))
    np.testing.assert_array_less(abs(slow.mean(axis=0) - fast.mean(axis=0)), SIGMAS * error)


def test_a_constant_covariate_is_a_change_of_the_rate():
    plain = dstoch.simulate(GATE, PAPER | {"delta": 2 * PAPER["delta"]}, [10], replications=4000, seed=1)
    everywhere = {"scales": "delta", "rows": [0, 99]}
    scaled = corrode([100, 100], PAPER | {"beta_z": np.log(2)}, [10], 4000, z=everywhere)
    assert abs(plain["corroded_mean"] - scaled["corroded_mean"]) < SIGMAS * np.sqrt(2) * plain["corroded_mean_se"]


@pytest.mark.parametrize(
    "text", ["0,1.5,2\n3,4,5\n", "0;1,5;2\r\n3;4;5\r\n\r\n", "\ufeff0\t1.5\t2\n3\t4\t5", "0 1.5 2\n3 4 5"]
)
def test_a_map_is_read_however_it_was_saved(tmp_path, text):
    (tmp_path / "map.csv").write_text(text, encoding="utf-8", newline="")
    assert read_grid(tmp_path / "map.csv", (2, 3)).tolist() == [[0, 1.5, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    ("covariate", "beta", "message"),
    [
        ({"scales": "nu", "rows": [0, 0]}, {}, "Each covariate needs its beta"),
        ({"scales": "nu", "rows": [0, 0], "link": "linear"}, {"beta_z": -2}, "must be -1.0 or more"),
        ({"scales": "nu", "sites": [[1]]}, {"beta_z": 1}, "2 rows of 3 finite numbers"),
        ({"scales": "nu", "times": [1], "values": [1]}, {"beta_z": 1}, "must begin with 0"),
        ({"scales": "nu"}, {"beta_z": 1}, "needs one of"),
        ({"scales": "nu", "rows": [0, 0]}, {"beta_z": 500}, "more than 1e100"),
    ],
)
def test_a_faulty_covariate_is_refused(covariate, beta, message):
    with pytest.raises(dstoch.InputError, match=re.escape(message)):
        corrode([2, 3], PAPER | beta, [1], 10, z=covariate)


def test_a_map_is_read_once_and_must_go_on_fitting_the_lattice(tmp_path):
    (file := tmp_path / "map.csv").write_text("0,1,2\n3,4,5\n")
    model = dstoch.Corrosion(lattice=(2, 3), covariates={"z": {"scales": "nu", "sites": file}})
    file.unlink()
    assert model.replace({}) == model
    assert model.replace({("covariates", "z", "link"): "linear"}).domains({})["beta_z"] == (-0.2, np.inf)
    with pytest.raises(dstoch.InputError, match=r"covariates\.z\.sites.*3 rows of 2 finite numbers"):
        model.replace({("lattice",): (3, 2)})
