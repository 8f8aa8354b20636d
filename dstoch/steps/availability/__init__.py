"""The `availability` step: how available a repairable system is, and which component to improve first."""
