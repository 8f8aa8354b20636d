import numpy as np
import pytest

import dstoch
from tests.helpers import GATE, PAPER, READINGS, SIGMAS, master_equation

SMALL = GATE | {"lattice": [3, 3]}
SMALL_PARAMETERS = {"nu": 0.05, "q": 1.6, "delta": 0.7}
LUMPY, LUMPY_PARAMETERS = GATE | {"lattice": [30, 30]}, {"nu": 1e-4, "q": 1, "delta": 1}  # 41% zeros, and a long tail


def test_the_papers_likelihood_is_reproduced():
    result = dstoch.likelihood(GATE, PAPER, READINGS, replications=10_000)
    # The paper's 4.25 is from as many runs, so it has the same noise.
    assert abs(result["loglik"] - np.log(4.25)) < SIGMAS * np.sqrt(2) * result["loglik_se"]
    assert float(result["likelihood"]) == pytest.approx(float(result["density"].prod()))


@pytest.mark.slow
def test_ties_do_not_inflate_the_likelihood_of_many_runs():
    result = dstoch.likelihood(GATE, PAPER, READINGS, replications=500_000, seed=2)
    assert (result["bandwidth"] >= 0.01).all()
    assert abs(result["loglik"] - np.log(4.50)) < SIGMAS * result["loglik_se"]  # 4.50 is the value without smoothing


def test_a_small_lattice_gets_its_exact_likelihood_from_rounded_unordered_readings():
    data = {"time": [4, 1, 2, 1], "corroded": [100, 0, 33.3, 11]}
    result = dstoch.likelihood(SMALL, SMALL_PARAMETERS, data, replications=100_000)
    chance = master_equation(3, 3, 4, **SMALL_PARAMETERS, times=[1, 2, 4])
    exact = chance[[2, 0, 1, 0], [9, 0, 3, 1]] / (100 / 9)
    assert (abs(result["density"] - exact) < SIGMAS * result["density_se"]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "parameters", "data"),
    [
        (GATE, PAPER, READINGS),
        (GATE, PAPER, {"time": np.linspace(10, 10.2, 8), "corroded": [0.8] * 8}),  # strongly correlated rows
        (SMALL, SMALL_PARAMETERS, {"time": [1, 2, 2], "corroded": [0, 33.3, 44.4]}),
        (LUMPY, LUMPY_PARAMETERS, {"time": [10, 10], "corroded": [1 / 9, 0.5]}),
    ],
)
@pytest.mark.filterwarnings("ignore:Fewer than")
def test_loglik_se_is_the_spread_over_seeds(model, parameters, data):
    seeds = 200
    results = [dstoch.likelihood(model, parameters, data, replications=1500, seed=seed) for seed in range(seeds)]
    claimed = np.sqrt(np.mean([result["loglik_se"] ** 2 for result in results]))
    spread = np.std([result["loglik"] for result in results], ddof=1)
    assert claimed == pytest.approx(spread, rel=SIGMAS / np.sqrt(2 * seeds))


def test_small_counts_beside_a_long_tail_are_not_smoothed_away():
    sites = np.array([1, 2, 4, 8, 16])
    result = dstoch.likelihood(LUMPY, LUMPY_PARAMETERS, {"time": [10] * 5, "corroded": sites / 9}, replications=10_000)
    runs = dstoch.simulate(LUMPY, LUMPY_PARAMETERS, [10], replications=100_000, seed=1)["corroded"].values
    hits = (np.rint(runs * 9) == sites).sum(axis=0)
    error = np.hypot(result["density_se"], 9 * np.sqrt(hits) / len(runs))
    assert (abs(result["density"] - 9 * hits / len(runs)) < SIGMAS * error).all()


def test_a_reading_outside_the_runs_is_named():
    with pytest.warns(dstoch.DstochWarning, match="Outside what was simulated: the reading 60 at time 8"):
        result = dstoch.likelihood(GATE, PAPER, {"time": [6, 8], "corroded": [0.3, 60]}, replications=1000)
    assert result["outside"].values.tolist() == [0, 1]
    assert -np.inf < result["loglik"] < -1e5


def test_a_reading_with_few_runs_near_it_is_named():
    with pytest.warns(dstoch.DstochWarning, match="Fewer than 10 runs came near the reading 0.6 at time 6"):
        dstoch.likelihood(GATE, PAPER, {"time": [6], "corroded": [0.6]}, replications=1000)


def test_a_given_bandwidth_is_used_unless_it_is_below_one_step():
    assert (dstoch.likelihood(GATE, PAPER, READINGS, replications=5000, bandwidth=0.05)["bandwidth"] == 0.05).all()
    with pytest.warns(dstoch.DstochWarning, match="less than one step"):
        result = dstoch.likelihood(GATE, PAPER, READINGS, replications=10_000, bandwidth=1e-6)
    assert (result["bandwidth"] == 0.01).all()
    assert result["density"][0] == pytest.approx(float((result["corroded"][:, 0] == 0.27).mean()) / 0.01)


def test_repeated_readings_of_a_unit_are_not_taken_as_independent_unasked():
    data = READINGS | {"unit": list("aabcd")}
    assert dstoch.likelihood(GATE, PAPER, data, replications=20_000)["readings"].values.tolist() == [2, 1, 1, 1]
    asked = dstoch.likelihood(GATE, PAPER, data, replications=2000, rows="independent")
    distinct = dstoch.likelihood(GATE, PAPER, READINGS | {"unit": list("abcde")}, replications=2000)
    assert asked["loglik"] == distinct["loglik"]
