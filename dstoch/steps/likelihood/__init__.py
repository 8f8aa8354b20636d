"""The `likelihood` step: the likelihood of readings under a simulated model, by kernel density."""
