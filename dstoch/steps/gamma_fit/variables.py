"""The variables of a `gamma-fit` result."""

from dstoch.core.wording import NO_UNIT
from dstoch.steps.common.fits import fit_variables
from dstoch.steps.common.spread import QUANTILE
from dstoch.steps.result import TIME, Variable, Variables

VARIABLES = Variables(
    fit_variables(NO_UNIT),
    loglik=Variable("", "log likelihood of the increments"),
    aic=Variable("", "Akaike's information criterion; lower is better", label="AIC"),
    starting_level=Variable("", "the units' mean level at time 0, from which a new unit starts", NO_UNIT),
    covariance=Variable("parameter other_parameter", "covariance of the estimates", NO_UNIT),
    keeps_sign=Variable("parameter", "1 if the parameter cannot pass through 0"),
    other_parameter=Variable("other_parameter", "name of the parameter"),
    # The data, so that a result can be plotted without them.
    unit=Variable("unit", "name of the unit"),
    first_value=Variable("unit", "level at time 0", NO_UNIT),
    last_time=Variable("unit", "time of the last reading", TIME, "last read"),
    last_value=Variable("unit", "last reading", NO_UNIT, "value"),
    reading_unit=Variable("reading", "position of the reading's unit along unit, from 0"),
    reading_time=Variable("reading", "time of the reading", TIME),
    reading_value=Variable("reading", "reading", NO_UNIT, "readings"),
    # With a threshold.
    life_cdf=Variable("time", "chance that a new unit has passed the threshold"),
    life_cdf_lower=Variable("time", "lower confidence bound of life_cdf"),
    life_cdf_upper=Variable("time", "upper confidence bound of life_cdf"),
    life_quantile=Variable("quantile", "quantile of a new unit's life", TIME),
    remaining_life=Variable("unit quantile", "quantile of the life after the last reading", TIME, "remaining life"),
    threshold=Variable("", "level at which a unit fails", NO_UNIT),
    time=Variable("time", "time", TIME, "age"),
    quantile=QUANTILE,
    # A new unit's wear.
    age=Variable("age", "time", TIME, "time"),
    band=Variable("band", "level of the quantile"),
    path_mean=Variable("age", "a new unit's mean level", NO_UNIT, "fitted mean"),
    path_band=Variable("band age", "quantile of a new unit's level", NO_UNIT),
)
