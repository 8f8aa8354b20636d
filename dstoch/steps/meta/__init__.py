"""Steps that run another step at values of their own choosing: sweeps, targets and uncertainty. They name no kind."""
