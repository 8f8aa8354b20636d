"""The variables of a calibration's result."""

from dstoch.core.wording import NO_UNIT
from dstoch.steps.common.fits import fit_variables
from dstoch.steps.common.observed import READING_VARIABLES
from dstoch.steps.result import Variable, Variables

VARIABLES = Variables(
    fit_variables(NO_UNIT) | READING_VARIABLES,
    estimate=Variable("parameter", "maximum-likelihood estimate", NO_UNIT, error="se"),
    loglik=Variable("", "log likelihood, on runs that the search did not use", error="se"),
    open_below=Variable("parameter", "1 if the readings set no lower limit"),
    open_above=Variable("parameter", "1 if the readings set no upper limit"),
    on_bound=Variable("parameter", "-1 or 1 if it lies on its lower or upper bound"),
    plateau=Variable("parameter", "1 if the likelihood is level over much of the interval"),
    smoothing_bias=Variable("parameter", "bias left by the kernel", NO_UNIT),
    converged=Variable("", "1 if the stopping rule was met"),
    trace=Variable("start iteration parameter", "each start's iterates", NO_UNIT),
    trace_loglik=Variable("start iteration", "log likelihood near each iterate, with noise"),
    trace_stage=Variable("start iteration", "0 matching means, 1 Fisher scoring, 2 stochastic approximation"),
    start_estimate=Variable("start parameter", "where the search from each start ended", NO_UNIT),
    start_loglik=Variable("start", "log likelihood where each start ended, less the estimate's"),
    profile_value=Variable("parameter point", "value at which the parameter was held", NO_UNIT),
    profile_loglik=Variable("parameter point", "profile log likelihood, less the estimate's"),
    replications=Variable("", "runs on each side of a perturbation"),
    profile_replications=Variable("", "runs at each point of a profile"),
    gain=Variable("", "first gain, along whitened axes"),
    perturbation=Variable("", "first perturbation, in standard errors"),
    tolerance=Variable("", "Monte Carlo error to stop at, in standard errors"),
    max_iterations=Variable("", "most iterations of a start"),
    iterations=Variable("start", "iterations made"),
)
