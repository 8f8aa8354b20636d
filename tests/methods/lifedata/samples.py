"""Lives drawn from known distributions under several plans of observation, and an independent likelihood."""

import warnings

import numpy as np
from scipy import optimize, special

import dstoch
from dstoch.core.distributions import FAMILIES
from dstoch.methods.lifedata.lives import LifeData, LifeRecords

TRUE = {
    "exponential": {"mean": 90.0},
    "weibull": {"scale": 100.0, "shape": 2.0},
    "lognormal": {"mu": 4.4, "sigma": 0.6},
    "gamma": {"shape": 3.0, "scale": 30.0},
    "loglogistic": {"scale": 80.0, "shape": 3.0},
    "normal": {"mean": 100.0, "sd": 20.0},
    "weibull3": {"scale": 70.0, "shape": 2.5, "shift": 35.0},
    "bathtub": {"p": 0.2, "early_scale": 4, "early_shape": 0.6, "wear_scale": 50, "wear_shape": 4, "wear_shift": 50},
}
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
    return LifeData.of(LifeRecords(table["lower"], table["upper"], table.get("entry"), table.get("count")))


@np.errstate(all="ignore")
def textbook(name, values, t):
    """Return the logarithms of the survival and of the density."""
    a, b, c = [*values, 0, 0][:3]
    if name == "bathtub":
        (early, early_density), (wear, wear_density) = (
            textbook("weibull", values[1:3], t),
            textbook("weibull3", values[3:], t),
        )
        sound = np.log(1 - a + a * np.exp(early))
        return sound + wear, np.logaddexp(np.log(a) + early_density + wear, sound + wear_density)
    if name in ("normal", "lognormal"):
        x, stretch = (t, b) if name == "normal" else (np.log(t), b * t)
        return special.log_ndtr((a - x) / b), -(((x - a) / b) ** 2) / 2 - np.log(stretch * np.sqrt(2 * np.pi))
    if name == "gamma":
        below = special.gammainc(a, t / b)
        survival = np.where(below < 0.5, np.log1p(-below), np.log(special.gammaincc(a, t / b)))
        return survival, (a - 1) * np.log(t / b) - t / b - special.gammaln(a) - np.log(b)
    b, x = b or 1, np.maximum(t - c, 0) / a
    rate = np.where(x > 0, np.log(b / a) + (b - 1) * np.log(x), -np.inf)
    return (-np.log1p(x**b), rate - 2 * np.log1p(x**b)) if name == "loglogistic" else (-(x**b), rate - x**b)


def loglik(name, values, table):
    if name == "bathtub" and not (values[0] <= 1 and values[2] <= 1 <= values[4]):
        return -np.inf
    entry = table.get("entry", 0 * table["lower"])
    lower, upper = np.maximum(table["lower"], entry), table["upper"]
    with np.errstate(all="ignore"):
        ages = np.array([entry, lower, upper])
        survival, density = textbook(name, np.asarray(values, float), ages)
        entered, before, after = np.where(ages == 0, 0, np.where(np.isinf(ages), -np.inf, survival))
        terms = np.where(lower == upper, density[1], before + np.log(-np.expm1(after - before))) - entered
        return float(np.nan_to_num((table.get("count", 1) * terms).sum(), nan=-np.inf, neginf=-np.inf))


def simplex(function, start):
    """Return the highest value near a start, by a method that needs no derivatives."""
    start = np.asarray(start, float)
    if not len(start):
        return function(start)
    options = {
        "xatol": 1e-5,
        "fatol": 1e-8,
        "maxfev": 3000,
        "initial_simplex": 0.1 * np.eye(len(start) + 1, len(start)),
    }
    with np.errstate(all="ignore"):
        return -optimize.minimize(
            lambda u: -function(start * np.exp(u)), 0 * start, method="Nelder-Mead", options=options
        ).fun


def profile(name, table, start, index, value):
    """Return the highest log likelihood with one parameter held."""
    return simplex(lambda rest: loglik(name, np.insert(rest, index, value), table), np.delete(start, index))


def fit(data, dist="auto", **keys):
    """Fit without raising the warnings, which stay in the result's attributes."""
    with warnings.catch_warnings(action="ignore", category=dstoch.DstochWarning):
        return dstoch.life_fit(data, dist, **keys)


def sample(name, plan="suspended", n=80):
    return draw(name, plan, n, np.random.default_rng(n))
