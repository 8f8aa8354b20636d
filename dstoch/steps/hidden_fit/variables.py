"""The variables of a `hidden-fit` result.

With `pooled = false`, those from `loglik` to `truth` gain a first dimension `unit`. `final_probability` gains it
whenever the data have units.
"""

from dstoch.steps.result import TIME, Variable, Variables

VARIABLES = Variables(
    loglik=Variable("", "log density of the log up to its last symbol", label="log likelihood"),
    dropped=Variable("", "shares of probability that pruning dropped, summed over the events"),
    pruning_error=Variable("", "rise of loglik under a threshold that is 1e-10 times as high"),
    proxels=Variable("", "most proxels at one event"),
    likeliest_log_probability=Variable("", "log probability that the likeliest sequence of causes is right throughout"),
    expected_count=Variable("transition symbol", "expected number of events with this cause and symbol"),
    count_probability=Variable(
        "transition symbol count", "probability of this number of events with this cause and symbol"
    ),
    count_lower=Variable("transition symbol", "lower end of the count's central interval"),
    count_upper=Variable("transition symbol", "upper end of the count's central interval"),
    estimate=Variable("parameter", "maximum-likelihood estimate"),
    lower=Variable("parameter", "lower profile bound, over all equal maxima"),
    upper=Variable("parameter", "upper profile bound, over all equal maxima"),
    equal_estimate=Variable("solution parameter", "each of the equally high maxima"),
    equal_lower=Variable("solution parameter", "lower profile bound around this maximum"),
    equal_upper=Variable("solution parameter", "upper profile bound around this maximum"),
    local_estimate=Variable("maximum parameter", "each local maximum that was found"),
    local_loglik=Variable("maximum", "log likelihood at the local maximum"),
    profile_value=Variable("parameter point", "value of the unknown on its profile"),
    profile_loglik=Variable("parameter point", "profile log likelihood, less the estimate's"),
    maxima=Variable("maximum", "position of every local maximum", label="local maxima"),
    curve=Variable("value", "log likelihood over the valid range"),
    knots=Variable("knot", "ends of the pieces of the valid range"),
    log_coefficient=Variable("piece term", "logarithm of the likelihood's coefficient in the Bernstein basis"),
    start_value=Variable("start parameter", "where the search began"),
    start_estimate=Variable("start parameter", "where the search ended"),
    start_loglik=Variable("start", "log likelihood where the search ended"),
    saddle=Variable("start", "1 if the iterations stopped at a saddle or a minimum"),
    trace=Variable("start iteration parameter", "estimate after each iteration"),
    trace_loglik=Variable("start iteration", "log likelihood after each iteration"),
    truth=Variable("parameter", "value in the simulation", label="true value"),
    source=Variable("event transition", "probability that the transition caused the event"),
    likeliest=Variable("event", "cause in the likeliest sequence of causes"),
    log_density=Variable("event", "log density of the event, given those before it"),
    gap_probability=Variable("event", "probability of so long a wait, given the events before it"),
    cause=Variable("event", "true cause"),
    held=Variable("held_parameter", "value that was held"),
    final_tokens=Variable("marking place", "tokens in the marking"),
    final_probability=Variable("marking", "probability of the marking after the last event", label="probability"),
    event=Variable("event", "number of the event, in order of unit and time"),
    time=Variable("event", "time of the event", TIME, is_coordinate=True),
    row=Variable("event", "position among the rows of the data, from 0", is_coordinate=True),
    event_symbol=Variable("event", "symbol of the event", is_coordinate=True),
    event_unit=Variable("event", "log of the event", is_coordinate=True),
    transition=Variable("transition", "name of the transition"),
    symbol=Variable("symbol", "symbol"),
    place=Variable("place", "name of the place"),
    unit=Variable("unit", "name of the log"),
    parameter=Variable("parameter", "name of the unknown"),
    held_parameter=Variable("held_parameter", "name of the parameter"),
    value=Variable("value", "value of {unknown}"),
    count=Variable("count", "number of events"),
    iteration=Variable("iteration", "number of the iteration"),
)
