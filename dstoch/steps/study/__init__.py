"""What makes steps a study: sweeps, targets of precision, and one step's result as another's input."""
