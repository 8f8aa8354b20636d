"""The `hidden-trace` and `hidden-fit` steps."""
