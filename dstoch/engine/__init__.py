"""Clusters, fan-out, reduction, the store and progress. The engine knows no model."""
