import numpy as np
import pytest
from scipy import stats

import dstoch
from dstoch.methods.gamma.piecewise import partition_rate
from dstoch.methods.gamma.process import Process
from tests.helpers import SIGMAS, assert_frequencies
from tests.methods.gamma.references import PAPER, Case, paper, spiked

METHODS = ["exact", "bondesson", "rejection", "piecewise"]
LEVELS = np.array([0.001, 0.02, 0.2, 0.5, 0.8, 0.98, 0.999])


def levels(times, runs, parameters=None, **model):
    return dstoch.Gamma(**model).simulate(parameters or {}, np.array(times, float), 1, range(runs))["level"]


def assert_follows(sample, case):
    x = case.points()
    assert_frequencies((sample[:, None] <= x).mean(axis=0), case.cdf_and_pdf(x)[0].clip(0, 1), len(sample))


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_rate_gives_independent_gamma_increments(method):
    runs, shapes = 30_000, [0.5, 1.5, 6]
    rises = np.diff(levels([0, 0.5, 1, 2], runs, shape="2 * t**2", rate=3, method=method))
    for rise, shape in zip(rises.T, shapes, strict=True):
        assert_frequencies((rise[:, None] <= stats.gamma.ppf(LEVELS, shape, scale=1 / 3)).mean(axis=0), LEVELS, runs)
    assert (abs(np.corrcoef(rises.T) - np.eye(3)) < SIGMAS / np.sqrt(runs)).all()


@pytest.mark.parametrize("method", METHODS)
def test_the_papers_process_has_its_law_at_each_time_and_between_them(method):
    paths = levels([0.5, 2], 40_000, **PAPER, method=method)
    assert_follows(paths[:, 1], paper(2))
    assert_follows(paths[:, 1] - paths[:, 0], Case.of(**PAPER, time=2, scale=1, start=0.5))
    assert abs(paths[:, 0].mean() - 1 / 3) < SIGMAS * np.sqrt(paper(0.5).variance / len(paths))


@pytest.mark.parametrize(
    "case",
    [
        Case.of("sqrt(t)", "exp(-t)", 3, 1, 0.5),
        Case.of("0.05 * t", "exp(2 * t)", 2, 0.05),  # one cell, so that the jumps carry much of the level
        Case.of("3 * t**2", "1 + 4 * (t > 0.6)", 1, 3, 2, [0.6]),
        paper(2, 300),
        spiked(1.2345, 3e-3, 0.02, scale=10),
    ],
    ids=lambda case: case.rate,
)
def test_the_exact_sampler_follows_hard_processes(case):
    sample = levels([case.time], 200_000, shape=case.shape, rate=case.rate)[:, 0]
    assert_follows(sample, case)
    assert abs(sample.mean() - case.mean) < SIGMAS * np.sqrt(case.variance / len(sample))


@pytest.mark.parametrize("method", METHODS[:3])
def test_a_rate_may_start_at_zero(method):
    result = dstoch.simulate(dstoch.Gamma(shape="t", rate="t**0.2", method=method), {}, [0, 1], replications=30_000)
    np.testing.assert_allclose(result["level_exact_mean"], [0, 1.25])
    np.testing.assert_allclose(result["level_exact_sd"] ** 2, [0, 1 / 0.6])
    assert (abs(result["level_mean"] - [0, 1.25]) <= SIGMAS * result["level_mean_se"]).all()


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "bondesson", "tolerance": 0.2},
        {"method": "rejection", "tolerance": 0.2},
        {"method": "piecewise", "epsilon": 0.6},
    ],
)
def test_the_recorded_bias_is_the_one_in_the_paths(keys):
    model = dstoch.Gamma(shape="5 * t**2", rate=PAPER["rate"], **keys)
    result = dstoch.simulate(model, {}, [1, 2], replications=50_000)
    allowed = SIGMAS * result["level_mean_se"]
    assert (abs(result["level_mean"] - result["level_exact_mean"] - result["level_bias"]) < allowed).all()
    assert (abs(result["level_bias"]) > 2 * allowed).all()


def test_the_partition_is_the_papers():
    pieces = partition_rate(Process.of("t", "1 / (1 + t**2)"), 0.0, 1.0, 0.3)
    start, end = np.sqrt([0, 0.3, 0.6, 0.9]), np.sqrt([0.3, 0.6, 0.9, 1])
    np.testing.assert_allclose(pieces.edges[1:], end, rtol=1e-9)
    means = (end**3 - start**3) / (3 * (end - start))
    np.testing.assert_allclose(pieces.scales, 1 + np.array([means, start**2, end**2]), rtol=1e-9)


def test_the_lower_and_upper_processes_enclose_each_path():
    keys = PAPER | {"method": "piecewise", "epsilon": 0.05}
    result = dstoch.simulate(dstoch.Gamma(**keys, bounds=True), {}, [0.3, 1, 2], replications=5000)
    lower, level, upper = (np.diff(result[f"level{side}"], prepend=0) for side in ("_lower", "", "_upper"))
    assert ((lower <= level + 1e-15) & (level <= upper + 1e-15)).all()
    assert (result["level_upper"] / result["level_lower"] < 1 + 0.05 * 9).all()  # 1 / rate is at least 1 / 9
    alone = dstoch.simulate(dstoch.Gamma(**keys), {}, [0.3, 1, 2], replications=5000)
    np.testing.assert_array_equal(alone["level"], result["level"])


def test_the_usual_epsilon_suits_early_times_when_late_jumps_are_far_larger():
    model = dstoch.Gamma(shape="t", rate="exp(-t)", method="piecewise")
    result = dstoch.simulate(model, {}, [0, 1, 20], replications=100)
    assert (abs(result["level_bias"]) <= 0.01 * result["level_exact_mean"]).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_path_depends_on_its_number_alone(method):
    model, times = dstoch.Gamma(**PAPER, method=method), np.array([0, 0.5, 1])
    whole, part = (model.simulate({}, times, 7, runs)["level"] for runs in (range(2200), range(2001, 2100)))
    np.testing.assert_array_equal(part, whole[2001:2100])
    assert (whole[:, 0] == 0).all()
    assert not model.simulate({}, np.zeros(1), 7, range(3))["level"].any()


def test_nearby_parameters_share_their_random_numbers():
    keys = {"shape": "c * t", "rate": "(t + 1)**g"}
    one, other = (levels([2], 5000, {"c": c, "g": g}, **keys)[:, 0] for c, g in ((3, 1), (3.05, 1.02)))
    assert np.corrcoef(one, other)[0, 1] > 0.95
