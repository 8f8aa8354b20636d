"""The iterative analysis (Algorithm 2). It is the EM algorithm, so no iteration lowers the likelihood."""

from typing import NamedTuple

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.hidden.likelihood import Likelihood
from dstoch.methods.hidden.region import Region

MAX_ITERATIONS = 200
THRESHOLD = 1e-7  # on the change of any probability


class Iterations(NamedTuple):
    """The first of each is the start."""

    points: Floats
    logliks: Floats
    stopped: bool  # by the threshold, and not by the count


def iterate(likelihood: Likelihood, region: Region, start: Floats) -> Iterations:
    points, logliks, stopped = [start], [likelihood(start)], False
    while not stopped and len(points) <= MAX_ITERATIONS:
        before, (_, counts) = likelihood.latest.chances, likelihood.latest.posterior()
        point = extract_parameters(region, points[-1], counts)
        if not (loglik := likelihood(point)) > -np.inf:
            break
        points.append(point)
        logliks.append(loglik)
        stopped = np.abs(likelihood.latest.chances - before).max() < THRESHOLD
    return Iterations(np.array(points), np.array(logliks), bool(stopped))


def extract_parameters(region: Region, point: Floats, table: Floats) -> Floats:
    """Return the point under which a table of expected counts is likeliest.

    Fisher scoring finds it. Where each probability is free, its first step gives the paper's ratio of counts.
    """
    rows, columns = zip(*region.net.open_cells, strict=True)
    counts, totals = table[rows, columns], table.sum(axis=1)[list(rows)]

    def merit(chances: Floats) -> float:
        return float(counts @ np.log(np.maximum(chances, 1e-300)))

    chances, slopes = _chances_and_slopes(region, point)
    for _ in range(30):
        scales = np.sqrt(totals / np.maximum(chances, 1e-12))
        residuals = np.divide(counts, totals, out=chances.copy(), where=totals > 0) - chances
        design = slopes * scales[:, None]
        norms = np.linalg.norm(design, axis=0) + 1e-300
        step = np.linalg.lstsq(design / norms, residuals * scales, rcond=1e-9)[0] / norms
        if np.abs(slopes @ step).max() < THRESHOLD / 100:
            break
        for share in 0.5 ** np.arange(12):
            trial = np.clip(point + share * step, region.low, region.high)
            if region.contains(trial) and merit((found := _chances_and_slopes(region, trial))[0]) > merit(chances):
                point, (chances, slopes) = trial, found
                break
        else:
            break
    return point


def _chances_and_slopes(region: Region, point: Floats) -> tuple[Floats, Floats]:
    """Return the chances that depend on unknowns, and their derivatives by central differences."""
    count, scales = len(point), np.maximum(np.abs(point), np.abs(region.start))
    steps = np.diag(1e-5 * np.where(scales > 0, scales, 1))
    ahead, behind = np.minimum(point + steps, region.high), np.maximum(point - steps, region.low)
    values = region.net.named(np.vstack([ahead, behind, point]).T)
    chances = np.array([chance.evaluate(values) for chance in region.net.open_cells.values()])
    slopes = (chances[:, :count] - chances[:, count:-1]) / np.maximum(np.diag(ahead - behind), 1e-300)
    return chances[:, -1], np.where(np.isfinite(slopes), slopes, 0)
