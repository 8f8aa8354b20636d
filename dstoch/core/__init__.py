"""This package holds what every method shares: distributions, random streams, statistics, kernels and errors."""
