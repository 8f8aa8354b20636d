"""The three-parameter Weibull: the highest local maximum with 0 <= shift < first failure.

Its likelihood grows without limit as the shift nears an exact first failure, so the whole profile is scanned.
"""

from collections.abc import Mapping

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.fitting.surface import Surface
from dstoch.fitting.trust_region import Summits, climb
from dstoch.methods.lifedata.likelihood import Model
from dstoch.methods.lifedata.lives import Ages
from dstoch.methods.lifedata.maximum import Maximum, are_peaks, no_maximum, runaway
from dstoch.methods.lifedata.nonparametric import evenly
from dstoch.methods.lifedata.weibull import rough_weibull

SHIFT = np.array([False, False, True])

_GRID = np.concatenate([-np.log1p(-np.linspace(0, 0.85, 12)), np.arange(2.25, 8, 0.35), np.arange(8, 20.1, 1.5)])


def shifted_maximum(model: Model, given: Mapping[str, float]) -> Maximum:
    derivatives, low, high = model.surface()
    grid = low[2:] if "shift" in model.fixed else _grid(model, given)
    starts = _starts(model, grid)
    scan = climb(derivatives, starts, low, high, SHIFT, tolerance=1e-9, most_steps=60)
    peaks = [peak for i in _hilltops(scan) if (peak := _peak_near(model, scan, i)) is not None]
    if not peaks:
        if "shift" in model.fixed or not are_peaks(model, scan.pick([0]), SHIFT)[0]:
            raise runaway(model, starts[0], scan.point[0])
        reason = f"it keeps rising as the shift nears the first failure, at {model.lives.first_failure:g}"
        remedy = (
            'That is common, and means that the data cannot place a shift. Use dist = "weibull", '
            'or hold the shift at a known value with parameters = { shift = ... }, or use method = "regression".'
        )
        raise no_maximum("weibull3", reason, remedy)
    top = max(peaks, key=lambda peak: float(peak.value))
    valley = _valley(model, scan, max(float(peak.point[2]) for peak in peaks))
    if valley is not None:
        high = np.where(SHIFT, valley.point, high)
    near = np.flatnonzero((scan.value > top.value - 8) & (grid <= high[2]))
    others = [*scan.point[near[evenly(len(near), 3)]], *(peak.point for peak in peaks if peak is not top)]
    return Maximum(
        model, Surface(derivatives, low, high), top, others, -np.inf if valley is None else float(valley.value)
    )


def _grid(model: Model, given: Mapping[str, float]) -> Floats:
    """Add the ages before the first failure, at which the likelihood has kinks."""
    lives = model.lives
    ages = np.unique(np.concatenate([lives.running.times, lives.spans.lower, lives.entered.times]))
    ages = ages[(ages > 0) & (ages < lives.first_failure)]
    kinks = model.axes[2].coordinate(ages[evenly(len(ages), 40)]) + 1e-13
    places = np.concatenate([_GRID, kinks, [given.get("shift", 0.0)]])
    return np.unique(places.clip(0, model.high[2]))


def _starts(model: Model, grid: Floats) -> Floats:
    lives = model.lives.condensed(24)
    shifts = model.values(np.column_stack([0 * grid, 0 * grid, grid]))[:, 2]
    counts = np.concatenate([lives.failed.counts, lives.spans.counts])
    laws = []
    for shift in shifts:
        middles = (np.maximum(lives.spans.lower, shift) + lives.spans.upper) / 2
        later = lives.running.times > shift
        failed = Ages(np.concatenate([lives.failed.times, middles]) - shift, counts)
        running = Ages(lives.running.times[later] - shift, lives.running.counts[later])
        laws.append([*rough_weibull(failed, running), 0])
    return np.where(SHIFT, grid[:, None], model.places(laws))


def _hilltops(scan: Summits) -> list[int]:
    """Return the places on the grid beside which a maximum lies, by the heights or by the slopes."""
    value, slope = scan.value, scan.gradient[:, 2]
    if len(value) == 1:
        return [0]
    higher = (value[:-1] >= value[1:]) & (value[:-1] >= np.concatenate([[-np.inf], value[:-2]]))
    turning = (slope[1:] < 0) & (slope[:-1] > 0) | (slope[:-1] > 0) & (value[1:] < value[:-1])
    higher[0] |= slope[0] < 0
    found = np.flatnonzero((higher | turning) & scan.settled[:-1])
    return list(found[np.argsort(-value[found])][:6])


def _peak_near(model: Model, scan: Summits, i: int) -> Summits | None:
    derivatives, low, high = model.surface()
    before, after = scan.point[max(i - 1, 0), 2], scan.point[min(i + 1, len(scan.value) - 1), 2]
    walls = np.where(SHIFT, before, low), np.where(SHIFT, after, high)
    found = climb(derivatives, scan.point[[i]], *walls, rough=SHIFT, tolerance=1e-12)
    place = found.point[0, 2]
    if not are_peaks(model, found, SHIFT)[0] or (before < after and (place == after or place == before > 0)):
        return None
    # A profile that only levels off towards the first failure has no maximum.
    falls = len(scan.value) == 1 or (scan.value[scan.point[:, 2] > place] < found.value[0] - 1e-7).any()
    return found.pick(0) if falls else None


def _valley(model: Model, scan: Summits, last_peak: float) -> Summits | None:
    """Return the lowest point between the last maximum and the spike, if there is a spike."""
    beyond = scan.pick(scan.point[:, 2] > last_peak)
    exact_first = model.lives.first_failure in model.lives.failed.times[:1]
    if not exact_first or not len(beyond.value) or (lowest := int(beyond.value.argmin())) == len(beyond.value) - 1:
        return None
    derivatives, low, high = model.surface()
    ends = beyond.point[lowest - 1 if lowest else 0], beyond.point[lowest + 1]
    closer = climb(derivatives, np.linspace(*ends, 9), low, high, SHIFT, tolerance=1e-8)
    return closer.pick(closer.value.argmin())
