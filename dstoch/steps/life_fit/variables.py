"""The variables of a life fit, and their values. They are plain arrays, so `dstoch fit` need not wait for xarray."""

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.wording import NO_UNIT
from dstoch.methods.lifedata.likelihood import CURVES, LIFE_MEASURES, curves, life_measures
from dstoch.methods.lifedata.nonparametric import CdfEstimate, estimate_cdf, plot_points
from dstoch.steps.life_fit.analysis import Analysis, MapBatches, analyse
from dstoch.steps.life_fit.diagnostics import diagnostics
from dstoch.steps.life_fit.spec import LifeFitSpec
from dstoch.steps.result import TIME, Array, Variable, Variables, format_mixed_units

Attrs = dict[str, str | float]

MAX_POINTS = 1000  # of the nonparametric estimate, and of the probability plot
_MIXED, _RATE = "{parameter_units}", "{rate_unit}"

# Unless there are no bounds, the two lives, the three curves and a Kaplan-Meier estimate have `_lower` and `_upper`.
VARIABLES = Variables(
    dist=Variable("", "the distribution"),
    parameter=Variable("parameter", "name of the parameter"),
    other_parameter=Variable("other_parameter", "name of the parameter"),
    estimate=Variable("parameter", "estimate", _MIXED),
    lower=Variable("parameter", "lower confidence bound of estimate", _MIXED),
    upper=Variable("parameter", "upper confidence bound of estimate", _MIXED),
    covariance=Variable("parameter other_parameter", "covariance of the estimates", NO_UNIT),
    mean_life=Variable("", "mean life", TIME, "mean life"),
    b10_life=Variable("", "age by which 10% have failed", TIME, "B10 life"),
    resampled=Variable("replication parameter", "estimate from a bootstrap sample", _MIXED),
    time=Variable("time", "age", TIME, "age"),
    cdf=Variable("time", "chance of having failed", label="chance of having failed"),
    pdf=Variable("time", "probability density", _RATE, "density of failures"),
    hazard=Variable("time", "failure rate of survivors", _RATE),
    failures=Variable("", "number of units that failed"),
    suspensions=Variable("", "number of units that had not failed"),
    first_failure=Variable("", "lowest age by which a unit had failed", TIME),
    loglik=Variable("", "natural logarithm of the likelihood"),
    aicc=Variable("", "Akaike's information criterion, corrected for few units", label="AICc"),
    bic=Variable("", "Bayesian information criterion", label="BIC"),
    chi_square=Variable("", "statistic of the goodness-of-fit test"),
    chi_square_df=Variable("", "degrees of freedom of the test; 0 if there is none"),
    p_value=Variable("", "chance of so poor a fit if the distribution is right"),
    cell_end=Variable("cell", "upper age of a cell of the test", TIME),
    cell_observed=Variable("cell", "failures in the cell"),
    cell_expected=Variable("cell", "failures that the distribution expects in the cell"),
    r_squared=Variable("", "share of the variance that the line explains", label="R²"),
    nonparametric_start=Variable("jump", "age after which the estimate rises", TIME),
    nonparametric_time=Variable("jump", "age by which the estimate has risen", TIME),
    nonparametric_cdf=Variable("jump", "{estimator} estimate of the chance of failure"),  # the plot reads its name here
    plot_time=Variable("point", "age of a point of the probability plot", TIME),
    plot_probability=Variable("point", "plotting position"),
    plot_fitted=Variable("point", "age at which the distribution reaches that probability", TIME),
    candidate=Variable("candidate", "distribution, from the best down"),
    candidate_criterion=Variable("candidate", "criterion of the ranking; lower is better"),
    candidate_loglik=Variable("candidate", "log likelihood of the candidate"),
    candidate_aicc=Variable("candidate", "AICc of the candidate"),
    candidate_bic=Variable("candidate", "BIC of the candidate"),
    candidate_p_value=Variable("candidate", "p-value of the candidate's chi-square test", label="p of the test"),
    candidate_mean_life=Variable("candidate", "mean life under the candidate", TIME, "mean life"),
    candidate_b10_life=Variable("candidate", "B10 life under the candidate", TIME, "B10 life"),
)


def fit_lives(spec: LifeFitSpec, map_batches: MapBatches) -> tuple[dict[str, Array], Attrs, list[str]]:
    """Fit the distribution, and return the result's variables, its attributes and its warnings."""
    with np.errstate(all="ignore"):  # searches visit parameters at which the formulas overflow
        found = analyse(spec, map_batches)
        observed = estimate_cdf(found.fit.data, MAX_POINTS)
        values = _estimates(found) | _goodness_of_fit(found) | _nonparametric(found, observed, spec.confidence)
        if spec.dist == "auto":
            values |= _candidates(found)
        warnings = [*spec.reading.warnings, *diagnostics(found, observed, spec)]
    family, unit = found.fit.model.family, spec.reading.time_unit
    arrays = VARIABLES.arrays(
        {name: x if np.asarray(x).dtype.kind == "U" else np.array(x, float) for name, x in values.items()},
        time_unit=unit,
        rate_unit=NO_UNIT if unit == NO_UNIT else f"1/{unit}",
        parameter_units=format_mixed_units(unit, family.time_parameters),
        estimator="Turnbull" if observed.variance is None else "Kaplan-Meier",
    )
    estimates = zip(family.parameters, arrays["estimate"].values.tolist(), strict=True)
    parameters = ", ".join(f"{name} = {value:.10g}" for name, value in estimates)
    attrs: Attrs = {
        "distribution": f'{{ dist = "{found.fit.name}", {parameters} }}',
        "method": spec.method,
        "bounds": found.bounds_method,
        "confidence": spec.confidence,
        "fixed": " ".join(spec.parameters),
        "left_out": "\n".join(f"{name}: {refusal.reason}" for name, refusal in found.left_out.items()),
    }
    return arrays, attrs, warnings


def _with_bounds(name: str, estimate: ArrayLike, bounds: Floats | None) -> dict[str, ArrayLike]:
    if bounds is None:
        return {name: estimate}
    prefix = "" if name == "estimate" else f"{name}_"
    return {name: estimate, f"{prefix}lower": bounds[0], f"{prefix}upper": bounds[1]}


def _estimates(found: Analysis) -> dict[str, ArrayLike]:
    """Return the parameters, the mean and B10 lives and the curves, with their bounds."""
    fit, bounds, names = found.fit, found.bounds, found.fit.model.family.parameters
    values: dict[str, ArrayLike] = {"dist": fit.name, "parameter": names, "other_parameter": names}
    values |= _with_bounds("estimate", fit.model.values(fit.point), bounds.parameters if bounds else None)
    values["covariance"] = found.covariance
    for i, life in enumerate(life_measures(fit.model, fit.point)):
        values |= _with_bounds(LIFE_MEASURES[i], life, bounds.lives[:, i] if bounds else None)
    if found.samples is not None:
        values["resampled"] = found.samples
    values["time"] = found.times
    for i, curve in enumerate(curves(fit.model, fit.point, found.times)):
        values |= _with_bounds(CURVES[i], curve, bounds.curves[:, i] if bounds else None)
    return values


def _goodness_of_fit(found: Analysis) -> dict[str, ArrayLike]:
    fit, test, lives = found.fit, found.fit.test, found.fit.data
    values: dict[str, ArrayLike] = {
        "failures": lives.failures,
        "suspensions": lives.units - lives.failures,
        "first_failure": lives.first_failure,
        "loglik": fit.loglik,
        "aicc": fit.aicc,
        "bic": fit.bic,
        "chi_square": test.statistic,
        "chi_square_df": test.freedom,
        "p_value": test.p_value,
    }
    if test.freedom:
        values |= {"cell_end": test.ends, "cell_observed": test.observed, "cell_expected": test.expected}
    if not fit.maximum:
        values["r_squared"] = fit.r_squared
    return values


def _nonparametric(found: Analysis, observed: CdfEstimate, confidence: float) -> dict[str, ArrayLike]:
    """Return the Kaplan-Meier or Turnbull estimate, and the points of the probability plot."""
    model, cdf, band = found.fit.model, observed.cdf, None
    if observed.variance is not None and found.bounds:  # Greenwood's variance, on the scale of ln(-ln S)
        hazard = -np.log1p(-cdf)
        margin = NormalDist().inv_cdf((1 + confidence) / 2) * np.sqrt(observed.variance) / hazard
        lower, upper = -np.expm1(-hazard * np.exp([-margin, margin]))
        band = np.where(cdf < 1, [lower, upper], [[np.fmax.reduce(lower, initial=0)], [1]])
    values: dict[str, ArrayLike] = {"nonparametric_start": observed.start, "nonparametric_time": observed.time}
    values |= _with_bounds("nonparametric_cdf", cdf, band)
    ages, chances = plot_points(found.fit.data, observed, MAX_POINTS)
    if len(ages):
        fitted = model.family.quantile(model.theta(found.fit.point), chances)
        values |= {"plot_time": ages, "plot_probability": chances, "plot_fitted": fitted}
    return values


def _candidates(found: Analysis) -> dict[str, ArrayLike]:
    fits = found.ranked
    mean_lives, b10_lives = np.array([life_measures(fit.model, fit.point) for fit in fits]).T
    return {
        "candidate": [fit.name for fit in fits],
        "candidate_criterion": [fit.criterion for fit in fits],
        "candidate_loglik": [fit.loglik for fit in fits],
        "candidate_aicc": [fit.aicc for fit in fits],
        "candidate_bic": [fit.bic for fit in fits],
        "candidate_p_value": [fit.test.p_value for fit in fits],
        "candidate_mean_life": mean_lives,
        "candidate_b10_life": b10_lives,
    }
