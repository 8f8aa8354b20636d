"""The `life-fit` step: a life distribution fitted to failures and suspensions."""
