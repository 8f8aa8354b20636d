"""Load and validate a pipeline, compare it with a store, and run its steps."""
