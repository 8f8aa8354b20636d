"""Distributions of extended gamma processes by routes that share nothing with the package."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

PAPER = {"shape": "t", "rate": "(t + 1)**2"}
TABLE_2 = 0.01 + 0.1 * np.arange(100)


class Case(NamedTuple):
    """A process up to `time`, and a fine Gauss rule for it: the level is a sum of Gamma(shapes, rates)."""

    shape: str
    rate: str
    time: float
    shapes: np.ndarray
    rates: np.ndarray

    @staticmethod
    def of(shape, rate, time, scale, power=1.0, breaks=(), start=0.0):
        """The shape must be scale * t**power. `breaks` are the times around which the rate changes fast."""
        cuts = np.concatenate([np.linspace(start, time, 9), time * 6.0 ** (-np.arange(1, 17) / power), breaks])
        edges = np.unique(np.clip([start, *cuts], start, time))[:, None] ** power
        nodes, weights = special.roots_legendre(16)
        half = np.diff(edges, axis=0) / 2
        t = (edges[:-1] + half * (nodes + 1)).ravel() ** (1 / power)
        rates = eval(rate, vars(np) | {"t": t, "min": np.minimum, "max": np.maximum}) + 0 * t
        return Case(shape, rate, time, scale * (half * weights).ravel(), rates)

    @property
    def mean(self):
        return (self.shapes / self.rates).sum()

    @property
    def variance(self):
        return (self.shapes / self.rates**2).sum()

    def points(self):
        """Return levels from the lower tail to the upper one, by the gamma distribution with the same two moments."""
        like = stats.gamma(self.mean**2 / self.variance, scale=self.variance / self.mean)
        return np.unique(np.maximum(like.ppf([1e-6, 0.01, 0.2, 0.5, 0.8, 0.99, 1 - 1e-6]), 1e-100))

    def cdf_and_pdf(self, x):
        """The level is Gamma(total shape + N, highest rate) for a sum N of negative binomials (Moschopoulos, 1985)."""
        top = self.rates.max()
        odds = top / self.rates - 1
        mean, sd = self.shapes @ odds, math.sqrt(self.shapes @ (odds + odds**2))
        size = 2 * math.ceil(mean / 2 + 6 * sd + 20 * (1 + odds.max()))
        steps = -np.expm1(-2j * np.pi * np.arange(size // 2 + 1) / size)
        logs = sum(shape * special.log1p(odd * steps) for shape, odd in zip(self.shapes, odds, strict=True))
        chances = np.fft.irfft(np.exp(-logs), size)
        shapes, scaled = self.shapes.sum() + np.arange(size), top * np.asarray(x, float)[:, None]
        return special.gammainc(shapes, scaled) @ chances, top * stats.gamma.pdf(scaled, shapes) @ chances


def paper(time, scale=1.0):
    return Case.of(f"{scale} * t", PAPER["rate"], time, scale)


def spiked(centre, width, height, scale=1.0, power=1.0, base="(1 + t)", time=2.0):
    """The rate is `height` times higher at the centre of a narrow spike, or lower if that is below 1."""
    rate = f"{base} * (1 + {height - 1!r} * exp(-((t - {centre!r}) / {width!r})**2))"
    return Case.of(f"{scale!r} * t**{power!r}", rate, time, scale, power, centre + width * np.arange(-28, 29) / 4)


def random_case(rng, spike):
    scale, power, time = 10 ** rng.uniform(-2, 2.3), rng.uniform(0.4, 2), rng.uniform(0.5, 2)
    level, g, at = 10 ** rng.uniform(-3, 3), rng.uniform(-1, 1), rng.uniform(0.1, 0.9) * time
    forms = [f"(1 + t)**{2 * g}", f"exp({g} * t)", f"(2 + sin({9 * g} * t))", f"(1 + {g / 2} * (t > {at}))"]
    base = f"{level} * {rng.choice([*forms, f'(0.5 + abs(t - {at}))'])}"
    if not spike:
        return Case.of(f"{scale!r} * t**{power!r}", base, time, scale, power, [at])
    height = float(rng.choice([0.05, 0.2, 5, 12]))
    return spiked(at, 10 ** rng.uniform(-6, -2), height, scale, power, f"{level} * {rng.choice(forms[:3])}", time)


def inspections(rng, shape, rate, units=12, readings=8, start=None):
    """Return a table of readings at uneven times. `shape` and `rate` are functions, followed in fine steps."""
    times = rng.uniform(0.5, 1.5, (units, readings)).cumsum(axis=1)
    before = np.column_stack([np.zeros(units), times[:, :-1]])
    fine = before[..., None] + (times - before)[..., None] * np.linspace(0, 1, 101)
    rises = rng.gamma(np.diff(shape(fine))) / rate((fine[..., 1:] + fine[..., :-1]) / 2)
    values = rises.sum(axis=2).cumsum(axis=1)
    if start is not None:
        times, values = np.insert(times, 0, 0, axis=1), np.insert(values, 0, 0, axis=1) + np.reshape(start, (-1, 1))
    return {"unit": np.repeat(np.arange(units), times.shape[1]), "time": times.ravel(), "value": values.ravel()}


def increments_of(data):
    """Return each increment's start, end and size, for a table in order of unit and time."""
    first = np.diff(data["unit"], prepend=-1) != 0
    start, before = (np.where(first, 0, np.roll(data[name], 1)) for name in ("time", "value"))
    rows = data["time"] > 0
    return start[rows], data["time"][rows], (data["value"] - before)[rows]
