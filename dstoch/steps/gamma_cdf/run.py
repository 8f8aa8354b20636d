"""Compute the distribution of the level, its certified bounds, and the errors of a simulated sample."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors
from dstoch.core.moments import MOMENTS
from dstoch.engine.blocks import TaskBatch, TrialWork, Work
from dstoch.methods.gamma import piecewise
from dstoch.methods.gamma.bounds import CdfEnclosure
from dstoch.methods.gamma.distribution import LevelDistribution, evaluate_with_errors, post_widder
from dstoch.methods.gamma.process import Process
from dstoch.methods.gamma.quadrature import moments
from dstoch.steps.common.gamma_process import task_map
from dstoch.steps.gamma_cdf.spec import GammaCdfSpec
from dstoch.steps.gamma_cdf.variables import VARIABLES
from dstoch.steps.result import Result, with_error

_DEFAULT_TERMS = 100
_LARGE_ERROR = 0.005
_MAX_SHAPE = 1e15
_ADVICE = {
    "contour": "Set precision for bounds that are certain.",
    "post-widder": 'Use more terms, or the method "contour".',
    "piecewise": 'Use a higher cutoff and a smaller epsilon, or the method "contour".',
}


def run(spec: GammaCdfSpec, work: Work) -> Result:
    process, distribution = _level_distribution(spec)
    batch, method_settings = _inversion(spec, process, distribution)
    cdf, pdf, cdf_error, pdf_error = np.concatenate(work.map(batch), axis=1)
    values = _exact_values(spec, process, distribution)
    values |= {"cdf": cdf, "pdf": pdf, "cdf_error": cdf_error, "pdf_error": pdf_error}
    values |= {"cdf_mean_error": cdf_error.mean(), **method_settings, "x": spec.x, "time": spec.time}
    if spec.precision:
        with locate_errors("precision"):
            enclosure = CdfEnclosure.of(process, spec.time, np.array(spec.x))
            values["lower"], values["upper"] = enclosure.bounds(spec.precision, task_map(work))
    published = {f"published_{name}": value for name, value in spec.published.items()}
    arrays = VARIABLES.arrays(values, time_unit=spec.time_unit)
    data = VARIABLES.dataset(arrays, shape=spec.shape, rate=spec.rate, method=spec.method, **published)
    if spec.sample and spec.sample.levels is not None:
        data = data.assign(VARIABLES.arrays(_compare_sample(spec.sample.levels, data)))
    return Result(data, list(_diagnostics(spec, cdf_error, pdf, pdf_error)))


def estimate_cost(spec: GammaCdfSpec, trial: TrialWork) -> None:
    process, distribution = _level_distribution(spec)
    trial.map(_inversion(spec, process, distribution)[0])
    if spec.precision:
        enclosure = CdfEnclosure.of(process, spec.time, np.array(spec.x))
        with locate_errors("precision"):
            tasks = enclosure.estimate_tasks(spec.precision)
        trial.map(TaskBatch("enclosure", enclosure.sum_pieces, tasks))


def _level_distribution(spec: GammaCdfSpec) -> tuple[Process, LevelDistribution]:
    """Return the process and the distribution of its level, or refuse a level that is not random."""
    process = spec.process(spec.parameters, 0.0, spec.time)
    if not 0 < (total := float(process.growth(0.0, spec.time))) < _MAX_SHAPE:
        advice = "Make it grow, as with 2 * t." if total == 0 else f"The limit is {_MAX_SHAPE:g}."
        raise InputError(f"grows by {total:g} up to t = {spec.time:g}, so the level is certain. {advice}", "shape")
    return process, LevelDistribution.at(process, spec.time)


def _inversion(spec: GammaCdfSpec, process: Process, level: LevelDistribution) -> tuple[TaskBatch, dict[str, float]]:
    """Return the tasks that give the cdf and the pdf at groups of points, and the settings that the method chose."""
    method, group_size, settings = partial(level.cdf_and_pdf), 1024, {}
    if spec.method == "post-widder":
        terms = spec.terms or _DEFAULT_TERMS
        method, group_size = partial(post_widder, level, terms=terms), min(1 + 10**6 // terms, 1024)
        settings = {"terms": float(terms)}
    elif spec.method == "piecewise":
        pieces = piecewise.partition_rate(process, 0.0, spec.time, spec.epsilon)
        approximation = pieces.distribution(process)
        cutoff = piecewise.choose_cutoff(approximation, spec.x[-1], spec.cutoff)
        method, group_size = partial(piecewise.fourier_integrals, approximation, cutoff=cutoff), 64
        settings = {"epsilon": pieces.epsilon, "pieces": len(pieces.edges) - 1.0, "cutoff": cutoff}
        settings["truncation"] = piecewise.truncation_bound(approximation, cutoff)
    groups = [np.array(spec.x[first : first + group_size]) for first in range(0, len(spec.x), group_size)]
    return TaskBatch("point group", partial(evaluate_with_errors, process, spec.time, method), groups), settings


def _exact_values(spec: GammaCdfSpec, process: Process, distribution: LevelDistribution) -> dict[str, ArrayLike]:
    """Return the variables that do not depend on the method, with their coordinates."""
    mean, variance = moments(process, np.array([spec.time]))
    s = np.array(spec.laplace) if spec.laplace else np.array([0.25, 0.5, 1, 2, 4]) / mean[0]
    return {
        "mean": mean[0],
        "variance": variance[0],
        "laplace": np.exp(distribution.log_laplace(s)),
        "level_quantile": distribution.quantile(np.array(spec.quantiles)),
        "s": s,
        "quantile": spec.quantiles,
    }


def _compare_sample(levels: Floats, exact: xr.Dataset) -> dict[str, ArrayLike]:
    """Return the relative errors of a sample's mean, variance and Laplace transform, and the sample's density."""
    mean, variance, sample = float(exact["mean"]), float(exact["variance"]), MOMENTS(levels[:, None])
    sd, root_count = float(sample.sd[0]), np.sqrt(len(levels))
    ratios, arguments = np.zeros(len(levels)), exact["s"].values
    for s, transform in zip(arguments, exact["laplace"].values, strict=True):
        ratios += np.exp(-s * levels) / max(transform, 1e-100) / len(arguments)
    values = with_error("mean_error", sample.mean[0] / mean - 1, sample.mean_se[0] / mean)
    values |= with_error("variance_error", sd**2 / variance - 1, 2 * sd * sample.sd_se[0] / variance)
    values |= with_error("laplace_error", ratios.mean() - 1, ratios.std(ddof=1) / root_count)
    if len(x := exact["x"].values) > 1:
        half_width = np.minimum(np.gradient(x) / 2, np.where(x > 0, x, np.inf))
        low, high, ordered = np.maximum(x - half_width, 0), x + half_width, np.sort(levels)
        share = (np.searchsorted(ordered, high) - np.searchsorted(ordered, low)) / len(levels)
        error = np.sqrt(share * (1 - share)) / root_count
        values |= with_error("sample_pdf", share / (high - low), error / (high - low))
    return values


def _diagnostics(spec: GammaCdfSpec, cdf_error: Floats, pdf: Floats, pdf_error: Floats) -> Iterator[str]:
    """Warn of a large numerical error."""
    pdf, pdf_error = np.where(np.isfinite(pdf), [pdf, pdf_error], 0)
    if cdf_error.max() > (1e-9 if spec.method == "contour" else _LARGE_ERROR):
        name, errors = "cdf", cdf_error
    elif spec.method != "contour" and pdf_error.max() > 10 * _LARGE_ERROR * pdf.max():
        name, errors = "pdf", pdf_error  # for a total shape of 1 or less, the density's integral hardly converges
    else:
        return
    worst = int(np.argmax(errors))
    yield f"The {name} is off by about {errors[worst]:.2g} at x = {spec.x[worst]:g}. {_ADVICE[spec.method]}"
