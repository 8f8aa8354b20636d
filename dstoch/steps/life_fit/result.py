"""The variables of a life-data fit."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dstoch.core.arrays import Floats
from dstoch.core.wording import NO_UNIT
from dstoch.methods.lifedata.measures import CURVES, LIFE_MEASURES, curves, life_measures
from dstoch.methods.lifedata.nonparametric import CdfEstimate, estimate_cdf, plot_points
from dstoch.steps.life_fit.analysis import Analysis, FanOut, analyse
from dstoch.steps.life_fit.diagnostics import cautions
from dstoch.steps.life_fit.spec import LifeKeys

MAX_POINTS = 1000  # of the nonparametric estimate, and of the probability plot


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: dict[str, str]


class Result(NamedTuple):
    variables: Mapping[str, Variable]
    attrs: dict[str, Any]
    warnings: list[str]


def life_result(keys: LifeKeys, fan_out: FanOut) -> Result:
    with np.errstate(all="ignore"):  # searches visit parameters at which the formulas overflow
        found, unit = analyse(keys, fan_out), keys.reading.time_unit
        steps = estimate_cdf(found.fit.data, MAX_POINTS)
        variables = _parameters(found, unit) | _curves(found, unit) | _tests(found, unit)
        variables |= _observed(found, steps, keys, unit)
        if keys.dist == "auto":
            variables |= _candidates(found, unit)
        warnings = [*keys.reading.warnings, *cautions(found, keys)]
    if not steps.converged:
        warnings.append(
            "Turnbull's estimate did not converge, so the nonparametric curve and the probability plot are only "
            "approximate. The fitted distribution does not depend on them."
        )
    fit, estimate = found.fit, variables["estimate"].values.tolist()
    law = ", ".join(f"{name} = {x:.10g}" for name, x in zip(fit.model.family.parameters, estimate, strict=True))
    attrs = {
        "distribution": f'{{ dist = "{fit.name}", {law} }}',
        "method": keys.method,
        "bounds": found.kind,
        "confidence": keys.confidence,
        "fixed": " ".join(keys.parameters),
        "left_out": "\n".join(f"{name}: {refusal.reason}" for name, refusal in found.left_out.items()),
    }
    return Result(variables, attrs, warnings)


def _variable(dims: str, values: Any, long_name: str, units: str = "1") -> Variable:
    array = np.asarray(values)
    return Variable(
        tuple(dims.split()),
        array if array.dtype.kind == "U" else array.astype(float),
        {"long_name": long_name, "units": units},
    )


def _bounded(name: str, estimate: Variable, bounds: Floats | None) -> dict[str, Variable]:
    sides = {} if bounds is None else {"lower": bounds[0], "upper": bounds[1]}
    return {name: estimate} | {
        f"{name}_{side}".removeprefix("estimate_"): Variable(
            estimate.dims, np.asarray(values), estimate.attrs | {"long_name": f"{side} confidence bound of {name}"}
        )
        for side, values in sides.items()
    }


def _parameters(found: Analysis, unit: str) -> dict[str, Variable]:
    fit, bounds, family = found.fit, found.bounds, found.fit.model.family
    mixed = (
        NO_UNIT
        if unit == NO_UNIT
        else f"{unit} for {', '.join(family.time_parameters)}"
        if family.time_parameters
        else "1"
    )
    estimate = _variable("parameter", fit.model.values(fit.point), "estimate", mixed)
    variables = {
        "dist": _variable("", fit.name, "the distribution"),
        "parameter": _variable("parameter", family.parameters, "name of the parameter"),
        "other_parameter": _variable("other_parameter", family.parameters, "name of the parameter"),
        **_bounded("estimate", estimate, bounds.parameters if bounds else None),
        "covariance": _variable("parameter other_parameter", found.covariance, "covariance of the estimates", NO_UNIT),
    }
    meanings = ("mean life", "age by which 10% have failed")
    for i, life in enumerate(life_measures(fit.model, fit.point)):
        variables |= _bounded(
            LIFE_MEASURES[i], _variable("", life, meanings[i], unit), bounds.lives[:, i] if bounds else None
        )
    if found.samples is not None:
        variables["resampled"] = _variable("replication parameter", found.samples, "estimate from a sample", mixed)
    return variables


def _curves(found: Analysis, unit: str) -> dict[str, Variable]:
    rate = NO_UNIT if unit == NO_UNIT else f"1/{unit}"
    meanings = (("chance of having failed", "1"), ("probability density", rate), ("failure rate of survivors", rate))
    variables = {"time": _variable("time", found.times, "age", unit)}
    for i, curve in enumerate(curves(found.fit.model, found.fit.point, found.times)):
        bands = found.bounds.curves[:, i] if found.bounds else None
        variables |= _bounded(CURVES[i], _variable("time", curve, *meanings[i]), bands)
    return variables


def _tests(found: Analysis, unit: str) -> dict[str, Variable]:
    fit, test, lives = found.fit, found.fit.test, found.fit.data
    variables = {
        "failures": _variable("", lives.failures, "number of units that failed"),
        "suspensions": _variable("", lives.units - lives.failures, "number of units that had not failed"),
        "first_failure": _variable("", lives.first_failure, "lowest age by which a unit had failed", unit),
        "loglik": _variable("", fit.loglik, "natural logarithm of the likelihood"),
        "aicc": _variable("", fit.aicc, "Akaike's information criterion, corrected for few units"),
        "bic": _variable("", fit.bic, "Bayesian information criterion"),
        "chi_square": _variable("", test.statistic, "statistic of the goodness-of-fit test"),
        "chi_square_df": _variable("", test.freedom, "degrees of freedom of the test; 0 if there is none"),
        "p_value": _variable("", test.p_value, "chance of so poor a fit if the law is right"),
    }
    if test.freedom:
        variables |= {
            "cell_end": _variable("cell", test.ends, "upper age of a cell of the test", unit),
            "cell_observed": _variable("cell", test.observed, "failures in the cell"),
            "cell_expected": _variable("cell", test.expected, "failures that the law expects in the cell"),
        }
    if not fit.maximum:
        variables["r_squared"] = _variable("", fit.r_squared, "share of the variance that the line explains")
    return variables


def _observed(found: Analysis, steps: CdfEstimate, keys: LifeKeys, unit: str) -> dict[str, Variable]:
    model, lives = found.fit.model, found.fit.data
    cdf, band = steps.cdf, None
    if steps.variance is not None and found.bounds:  # Greenwood's variance, on the scale of ln(-ln S)
        hazard = -np.log1p(-cdf)
        reach = NormalDist().inv_cdf((1 + keys.confidence) / 2) * np.sqrt(steps.variance) / hazard
        lower, upper = -np.expm1(-hazard * np.exp([-reach, reach]))
        band = np.where(cdf < 1, [lower, upper], [[np.fmax.reduce(lower, initial=0)], [1]])
    name = "Turnbull" if steps.variance is None else "Kaplan-Meier"
    variables = {
        "nonparametric_start": _variable("jump", steps.start, "age after which the estimate rises", unit),
        "nonparametric_time": _variable("jump", steps.time, "age by which the estimate has risen", unit),
        **_bounded("nonparametric_cdf", _variable("jump", cdf, f"{name} estimate of the chance of failure"), band),
    }
    ages, chances = plot_points(lives, steps, MAX_POINTS)
    if len(ages):
        fitted = model.family.quantile(model.theta(found.fit.point), chances)
        variables |= {
            "plot_time": _variable("point", ages, "age of a point of the probability plot", unit),
            "plot_probability": _variable("point", chances, "plotting position"),
            "plot_fitted": _variable("point", fitted, "age at which the law reaches that probability", unit),
        }
    return variables


def _candidates(found: Analysis, unit: str) -> dict[str, Variable]:
    fits = found.ranked
    means, b10s = np.array([life_measures(fit.model, fit.point) for fit in fits]).T
    columns: dict[str, tuple[Any, ...]] = {
        "criterion": ([fit.criterion for fit in fits], "criterion of the ranking; lower is better"),
        "loglik": ([fit.loglik for fit in fits], "log likelihood of the candidate"),
        "aicc": ([fit.aicc for fit in fits], "AICc of the candidate"),
        "bic": ([fit.bic for fit in fits], "BIC of the candidate"),
        "p_value": ([fit.test.p_value for fit in fits], "p-value of the candidate's chi-square test"),
        "mean_life": (means, "mean life under the candidate", unit),
        "b10_life": (b10s, "B10 life under the candidate", unit),
    }
    names = _variable("candidate", [fit.name for fit in fits], "distribution, from the best down")
    return {"candidate": names} | {f"candidate_{name}": _variable("candidate", *rest) for name, rest in columns.items()}
