"""The variables of a `gamma-cdf` result."""

from dstoch.core.wording import NO_UNIT
from dstoch.steps.common.spread import QUANTILE
from dstoch.steps.result import TIME, Variable, Variables


def _sample_error(quantity: str) -> Variable:
    meaning = f"relative error of the sample's {quantity}"
    return Variable("", meaning, label=meaning, error="se")


VARIABLES = Variables(
    mean=Variable("", "mean of the level", NO_UNIT, "mean level"),
    variance=Variable("", "variance of the level", NO_UNIT),
    laplace=Variable("s", "Laplace transform, the mean of exp(-s level)"),
    level_quantile=Variable("quantile", "quantile of the level", NO_UNIT, "quantiles"),
    cdf=Variable("x", "chance that the level is at most x", error="error"),
    pdf=Variable("x", "density of the level", NO_UNIT, error="error"),
    cdf_mean_error=Variable("", "mean of cdf_error", label="mean absolute error of the cdf"),
    terms=Variable("", "number of terms in the Post-Widder formula"),
    epsilon=Variable("", "greatest change of 1 / rate in a piece", NO_UNIT),
    pieces=Variable("", "number of pieces with a constant rate"),
    cutoff=Variable("", "frequency at which the Fourier integrals are cut off", NO_UNIT),
    truncation=Variable("", "bound on the error in cdf that the cutoff causes"),
    lower=Variable("x", "certified lower bound of cdf"),
    upper=Variable("x", "certified upper bound of cdf"),
    mean_error=_sample_error("mean"),
    variance_error=_sample_error("variance"),
    laplace_error=_sample_error("Laplace transform"),
    sample_pdf=Variable("x", "the sample's mean density around x", NO_UNIT, "sample's pdf", error="se"),
    x=Variable("x", "level", NO_UNIT),
    s=Variable("s", "argument of the Laplace transform", NO_UNIT),
    quantile=QUANTILE,
    time=Variable("", "time", TIME, is_coordinate=True),
)
