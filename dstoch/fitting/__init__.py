"""Maximum likelihood for any model: transforms, a trust-region search, profile intervals and derivatives."""
