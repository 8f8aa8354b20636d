"""This package reads cluster files, starts the clusters that they describe, and follows or stops runs on them."""
