"""Long checks of the extended gamma process: python -m verification.gamma"""

import warnings

import numpy as np
from scipy import stats

import dstoch
from tests.methods.gamma.references import PAPER, inspections, paper, random_case

PROCESSES, PATHS, DATA_SETS = 200, 10_000_000, 200


def distribution():
    worst = 0.0
    for total in np.geomspace(0.01, 1e4, 13).tolist():
        x = (case := paper(1, total)).points()
        found = dstoch.gamma_cdf(case.shape, case.rate, case.time, x)["cdf"].values
        worst = max(worst, abs(found - case.cdf_and_pdf(x)[0]).max())
    print(f"total shapes from 0.01 to 10,000: largest error of the contour {worst:.1e} (at most 1e-10)")
    rng, worst, outside, points = np.random.default_rng(1), 0.0, 0, 0
    for i in range(PROCESSES):
        x = (case := random_case(rng, spike=i % 2)).points()
        truth = case.cdf_and_pdf(x)[0]
        found = dstoch.gamma_cdf(case.shape, case.rate, case.time, x, precision=1e-5)
        worst, points = max(worst, abs(found["cdf"].values - truth).max()), points + len(x)
        outside += int(((truth < found["lower"] - 1e-12) | (truth > found["upper"] + 1e-12)).sum())
    print(f"{PROCESSES} random processes, half with a spike: largest error of the contour {worst:.1e} (at most 1e-10)")
    print(f"  true values outside the bounds: {outside} of {points:,} (none may be)")


def paths():
    edges = dstoch.gamma_cdf(**PAPER, time=2, x=[1], quantiles=np.arange(1, 200) / 200)["level_quantile"].values
    chances = np.diff([0, *paper(2).cdf_and_pdf(edges)[0], 1])
    for method in ("exact", "bondesson", "rejection", "piecewise"):
        runs = PATHS if method == "exact" else PATHS // 20
        levels = dstoch.Gamma(**PAPER, method=method).simulate({}, np.array([2.0]), 1, range(runs))["level"]
        test = stats.chisquare(np.bincount(np.searchsorted(edges, levels[:, 0])), runs * chances)
        print(f"{method}: {runs:,} paths in 200 classes, chi-square p = {test.pvalue:.2f}")


def coverage():
    life = stats.gamma.sf(15, 3 * 8, scale=1 / 2)
    print(f"coverage of 95% bounds in {DATA_SETS} sets of 12 units with 8 readings (standard error 1.5%)")
    for label, step in (("exact readings", None), ("rounded to a third of the mean increment", 0.5)):
        rng, covered = np.random.default_rng(2), []
        for _ in range(DATA_SETS):
            data = inspections(rng, lambda t: 3 * t, lambda t: 2)
            data["value"] = np.round(data["value"] / step) * step if step else data["value"]
            fit = dstoch.gamma_fit(data, "c * t", "b", resolution=step, threshold=15, times=[8], quantiles=[0.5])
            lower, upper = (np.append(fit[side], fit[f"life_cdf_{side}"]) for side in ("lower", "upper"))
            covered.append((lower < [3, 2, life]) & (upper > [3, 2, life]))
        print("  {}: c {:.1%}, b {:.1%}, life_cdf {:.1%}".format(label, *np.mean(covered, axis=0)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dstoch.DstochWarning)
    distribution()
    paths()
    coverage()
