"""The numerical methods, one package for each. None imports another."""
