"""Cluster files: start what they describe, send a driver there, and follow or stop it from the store alone."""
