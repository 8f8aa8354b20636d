"""python -m benchmarks.life_coverage: the bounds' coverage and the test's size. It takes about ten minutes."""

from tests.lifedata.coverage import simulate

CASES = [
    ("weibull", "suspended", 15, 2000, {}),
    ("weibull", "suspended", 50, 2000, {}),
    ("weibull", "suspended", 50, 2000, {"bounds": "joint"}),
    ("weibull", "suspended", 50, 500, {"bounds": "bootstrap", "replications": 1000}),
    ("weibull", "suspended", 50, 200, {"bounds": "bootstrap", "replications": 500, "method": "regression"}),
    ("weibull", "late entry", 100, 500, {}),
    ("lognormal", "inspected", 100, 500, {}),
    ("weibull", "inspected once", 200, 500, {}),
    ("weibull3", "suspended", 100, 300, {}),
    ("bathtub", "suspended", 500, 100, {}),
]

if __name__ == "__main__":
    for name, plan, n, trials, keys in CASES:
        shares = simulate(name, plan, n, trials, **keys)
        print(name, plan, n, keys, ", ".join(f"{key} {value:.4g}" for key, value in shares.items()), flush=True)
