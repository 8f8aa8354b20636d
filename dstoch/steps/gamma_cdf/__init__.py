"""The `gamma-cdf` step: the distribution of an extended gamma process at one time."""
