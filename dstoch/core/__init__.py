"""What every method shares: random streams, mergeable statistics, kernels and errors."""
