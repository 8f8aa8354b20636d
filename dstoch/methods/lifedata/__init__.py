"""Life distributions fitted to failures and suspensions, after the ParEs tool (DSN 2003)."""
