"""Life-data fits beside SurPyval and reliability, on one core."""

import contextlib
import io
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import surpyval
from reliability.Fitters import Fit_Everything

import dstoch
from benchmarks.timing import in_turns, one_core, report
from dstoch.methods.lifedata.lives import LifeData, LifeRecords
from dstoch.methods.lifedata.selection import fit_family

DSTOCH = Path(sys.executable).with_name("dstoch")
EXAMPLES = Path(__file__).parents[1] / "pipelines"


def sample(n):
    """Weibull lives, of which about 30% are suspended."""
    rng = np.random.default_rng(n)
    life, end = 100 * rng.weibull(2, n), rng.uniform(0, 300, n)
    return {"time": np.minimum(life, end), "censored": life > end}


def timed(function, repeats=1, units=1):
    def case():
        for _ in range(repeats):
            function()
        return repeats * units

    return case


def peer(data):
    return surpyval.Weibull.fit(data["time"], data["censored"].astype(int))


def compare(label, ours, theirs, target, rounds=5):
    seconds = in_turns({"ours": ours, "theirs": theirs}, rounds, time.process_time)
    report(label, 1e3 * seconds["ours"], "ms")
    report("  speed over the peer", seconds["theirs"] / seconds["ours"], "times", target)


def profile_bounds():
    data = sample(50)

    def theirs():
        model = peer(data)
        return [model.param_cb(name, method="lr") for name in ("alpha", "beta")]

    ours = dstoch.life_fit(data, "weibull")
    np.testing.assert_allclose(np.transpose([ours.lower, ours.upper]), theirs(), rtol=1e-3)
    compare(
        "life_fit, Weibull with profile bounds, n = 50",
        timed(lambda: dstoch.life_fit(data, "weibull"), 40),
        timed(theirs),
        "50",
    )


def million_rows():
    data = sample(10**6)

    def fit_alone():
        lives = LifeData.of(LifeRecords(data["time"], np.where(data["censored"], np.inf, data["time"])))
        return fit_family("weibull", lives, "mle", {})

    np.testing.assert_allclose(dstoch.life_fit(data, "weibull").estimate, peer(data).params, rtol=1e-5)
    theirs = timed(lambda: peer(data))
    compare("a million rows: the fit alone, as the peer does", timed(fit_alone, 5), theirs, "20", 3)
    compare("a million rows: all of life_fit", timed(lambda: dstoch.life_fit(data, "weibull"), 3), theirs, "", 3)


def bootstrap():
    data = sample(50)
    ours = timed(lambda: dstoch.life_fit(data, "weibull", bounds="bootstrap"), units=2000)
    theirs = timed(lambda: peer(data).param_cb("beta", method="bootstrap", n_boot=200, random_state=1), units=200)
    compare("a bootstrap refit, n = 50", ours, theirs, "100", 3)


def auto():
    data = sample(1000)
    failures, suspensions = data["time"][~data["censored"]], data["time"][data["censored"]]
    plots = ("histogram_plot", "PP_plot", "probability_plot", "best_distribution_probability_plot")

    def theirs():
        with contextlib.redirect_stdout(io.StringIO()):
            Fit_Everything(failures, suspensions, print_results=False, **{f"show_{plot}": False for plot in plots})

    compare("auto, n = 1,000, beside Fit_Everything", timed(lambda: dstoch.life_fit(data)), timed(theirs), "5", 3)


def main():
    def command():
        subprocess.run(
            [DSTOCH, "fit", EXAMPLES / "life-pumps.csv", "--as-of=2024-12-31"], check=True, capture_output=True
        )

    with one_core(), warnings.catch_warnings(action="ignore"):
        for part in (profile_bounds, million_rows, bootstrap, auto):
            part()
        joint = timed(lambda: dstoch.life_fit(EXAMPLES / "life-table-2.csv", "bathtub", bounds="joint"))
        seconds = in_turns({"joint": joint, "command": timed(command)}, rounds=3)
    report("the bathtub's joint box, 500 failures", seconds["joint"], "s", "about 5")
    report("dstoch fit, auto, 60 rows", seconds["command"], "s", "about 1")
