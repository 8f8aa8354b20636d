"""How often the band for input uncertainty covers the true availability, with twelve failures of each of two parts."""

import warnings

import numpy as np

import dstoch
from tests.steps.meta.in_memory import run_in_memory

TRUTH = {"pump": {"scale": 6, "shape": 2.4}, "valve": {"scale": 5, "shape": 1.3}}
REPAIR = {"dist": "exponential", "mean": 0.5}


def system(lives):
    components = {name: {"life": life, "repair": REPAIR} for name, life in lives.items()}
    keys = {"structure": {"works": "pump and valve"}, "components": components, "horizon": 8, "intervals": 2}
    return {"kind": "availability", "method": "exact", "importance": [], **keys}


def records(rng, scale, shape):
    """Sixteen units, watched until the twelfth failure."""
    lives = np.sort(scale * rng.weibull(shape, 16))
    return {"time": np.minimum(lives, lives[11]), "status": ["failed"] * 12 + ["suspended"] * 4}


def main(samples=150, draws=59):
    truth = run_in_memory({"plant": system({n: {"dist": "weibull", **law} for n, law in TRUTH.items()})})["plant"]
    covered = np.zeros(2)
    for seed in range(samples):
        rng = np.random.default_rng(seed)
        fit = {"kind": "life-fit", "dist": "weibull", "bounds": "none"}
        steps = {name: fit | {"data": records(rng, **law)} for name, law in TRUTH.items()}
        steps["plant"] = system({name: {"from": name} for name in TRUTH}) | {"uncertainty": {"draws": draws}}
        found = run_in_memory(steps, seed)["plant"]
        for i, name in enumerate(("unavailability_mean", "availability")):
            low, true, high = (
                x.values.ravel()[-1] for x in (found[f"{name}_input_lower"], truth[name], found[f"{name}_input_upper"])
            )
            covered[i] += low <= true <= high
    error = 100 * np.sqrt(0.95 * 0.05 / samples)
    print(f"95% bands from {draws} draws, over {samples} sets of records (standard error {error:.1f} points)")
    for label, count in zip(("mean unavailability", "availability at the horizon"), covered, strict=True):
        print(f"  {label}: {100 * count / samples:.1f}% covered")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dstoch.DstochWarning)
    main()
