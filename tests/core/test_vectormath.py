import numba
import numpy as np

from dstoch.core.vectormath import exp, log

logs = numba.njit(lambda values: np.array([log(x) for x in values]))
exps = numba.njit(lambda values: np.array([exp(x) for x in values]))


def test_log_agrees_with_numpy():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.random(50_000), 1 + rng.normal(size=1000) * 1e-9, np.geomspace(1e-300, 1e300, 50_000), [1]])
    np.testing.assert_array_max_ulp(logs(x), np.log(x), maxulp=4)


def test_exp_agrees_with_numpy():
    x = np.concatenate([np.linspace(-708, 709, 100_001), np.linspace(-1, 1, 10_001)])
    np.testing.assert_array_max_ulp(exps(x), np.exp(x), maxulp=4)


def test_exp_saturates():
    np.testing.assert_allclose(exps(np.array([-np.inf, -1e9, 1e9, np.inf])), np.exp([-708, -708, 709, 709]))
