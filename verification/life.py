"""python -m verification.life: how often the life-data bounds hold the truth, and the chi-square test rejects it."""

import math
import time

from tests.methods.lifedata.coverage import simulate

CASES = [
    ("weibull", "suspended", 15, 1000, {}),
    ("weibull", "suspended", 50, 2000, {}),
    ("weibull", "suspended", 50, 1000, {"bounds": "joint"}),
    ("weibull", "suspended", 100, 300, {"bounds": "bootstrap", "replications": 500}),
    ("weibull", "late entry", 100, 200, {}),
    ("lognormal", "inspected", 100, 200, {}),
    ("weibull", "inspected once", 200, 300, {"bounds": "none"}),
    ("weibull3", "suspended", 100, 100, {}),
    ("bathtub", "suspended", 500, 30, {}),
]


def main():
    print("Nominal: 95% for each bound, at least 95% for all of a joint box, and 5% rejected.")
    for name, plan, n, trials, keys in CASES:
        started, shares = time.process_time(), simulate(name, plan, n, trials, **keys)
        done = shares.pop("trials")
        error = math.sqrt(0.05 * 0.95 / done)
        print(f"\n{name}, {plan}, {n} units, bounds: {keys.get('bounds', 'profile')}")
        print(f"  {done} of {trials} trials have an estimate ({time.process_time() - started:.0f} s); ± {error:.1%}")
        print("  " + ", ".join(f"{key} {share:.1%}" for key, share in shares.items()), flush=True)


if __name__ == "__main__":
    main()
