"""Lives drawn from known laws under several plans of observation, and a likelihood that shares no code with ours."""

import numpy as np
from scipy import stats

from dstoch.core.distributions import FAMILIES
from dstoch.lifedata.lives import Lives, Rows

TRUE = {
    "exponential": {"mean": 90.0},
    "weibull": {"scale": 100.0, "shape": 2.0},
    "lognormal": {"mu": 4.4, "sigma": 0.6},
    "gamma": {"shape": 3.0, "scale": 30.0},
    "loglogistic": {"scale": 80.0, "shape": 3.0},
    "normal": {"mean": 100.0, "sd": 20.0},
    "weibull3": {"scale": 70.0, "shape": 2.5, "shift": 35.0},
    "bathtub": {"p": 0.2, "early_scale": 4.0, "early_shape": 0.6, "wear_scale": 50.0, "wear_shape": 4.0, "wear_shift": 50.0},
}  # fmt: skip
PLANS = ("suspended", "inspected", "late entry", "inspected once")


def draw(name, plan, n, rng):
    """Return a table of about n units, of which about 40% are suspended."""
    life = FAMILIES[name](**TRUE[name]).time_at_hazard(rng.exponential(size=n))
    end = rng.uniform(0, 220, n)
    if plan == "inspected once":
        return {"lower": np.where(life < end, 0, end), "upper": np.where(life < end, end, np.inf)}
    if plan == "inspected":
        end, found = 20 * np.ceil(end / 20), 20 * np.ceil(life / 20)
        return {"lower": np.where(life < end, found - 20, end), "upper": np.where(life < end, found, np.inf)}
    table = {"lower": np.minimum(life, end), "upper": np.where(life < end, life, np.inf)}
    if plan == "late entry":
        table["entry"] = end * rng.uniform(0, 0.7, n)
        table = {key: column[table["entry"] < life] for key, column in table.items()}
    return table


def as_lives(table):
    return Lives.of(Rows(table["lower"], table["upper"], table.get("entry"), table.get("count")))


def survival_and_density(name, values):
    if name == "bathtub":
        p, early, wear = values[0], frozen("weibull", values[1:3]), frozen("weibull3", values[3:])

        def survival(t):
            return (1 - p * early.cdf(t)) * wear.sf(t)

        return survival, lambda t: p * early.pdf(t) * wear.sf(t) + (1 - p * early.cdf(t)) * wear.pdf(t)
    law = frozen(name, values)
    return law.sf, law.pdf


def frozen(name, values):
    a, b, c = [*values, 0, 0][:3]
    if name == "lognormal":
        return stats.lognorm(b, scale=np.exp(a))
    laws = {"exponential": (stats.expon, 0, a), "normal": (stats.norm, a, b), "gamma": (stats.gamma, a, 0, b)}
    family, *arguments = laws.get(name, (stats.fisk if name == "loglogistic" else stats.weibull_min, b, c, a))
    return family(*arguments)


def loglik(name, values, table):
    survival, density = survival_and_density(name, values)
    entry = table.get("entry", 0 * table["lower"])
    lower, upper = np.maximum(table["lower"], entry), table["upper"]
    with np.errstate(all="ignore"):
        chance = np.where(lower == upper, density(lower), np.where(lower > 0, survival(lower), 1) - survival(upper))
        return float((table.get("count", 1) * np.log(chance / np.where(entry > 0, survival(entry), 1))).sum())
