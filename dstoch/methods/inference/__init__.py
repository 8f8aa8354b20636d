"""Kernel densities and the simulated likelihood of Nicolai and Koning (2006)."""
