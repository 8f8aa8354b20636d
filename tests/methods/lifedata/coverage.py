"""How often bounds hold the truth and the test rejects it, in seeded simulations."""

import numpy as np

import dstoch
from dstoch.core.distributions import FAMILIES
from tests.methods.lifedata.samples import TRUE, draw, fit


def simulate(name, plan, n, trials, **keys):
    """Return the share of trials in which each bound held, and the test rejected at 5%."""
    rng, distribution = np.random.default_rng(n), FAMILIES[name](**TRUE[name])
    truth, b10 = np.array(list(TRUE[name].values())), distribution.time_at_hazard(-np.log([0.9]))[0]
    cdf, counts = -np.expm1(-distribution.cumulative_hazard(np.array(100.0))), []
    for trial in range(trials):
        try:
            found = fit(draw(name, plan, n, rng), name, times=[100], seed=trial, **keys)
        except dstoch.InputError:
            continue
        seen = {"rejected": float(found.p_value) < 0.05 if found.chi_square_df else np.nan}
        if "lower" in found:
            held = (found.lower.values <= truth) & (truth <= found.upper.values)
            seen |= dict(zip(TRUE[name], held, strict=True)) | {"all": held.all()}
            seen["b10"] = float(found.b10_life_lower) <= b10 <= float(found.b10_life_upper)
            seen["cdf"] = found.cdf_lower.item() <= cdf <= found.cdf_upper.item()
        counts.append(seen)
    return {"trials": len(counts)} | {key: np.nanmean([seen[key] for seen in counts]) for key in counts[0]}
