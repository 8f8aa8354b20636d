"""The models that a step can simulate: their keys, and the bridge to their kernels."""
