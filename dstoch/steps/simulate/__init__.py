"""The `simulate` step: the outputs of a model over time, with their mean, spread and quantiles."""
