"""Inference from simulated runs: kernel densities, the simulated likelihood, and its maximisation.

The method is that of Nicolai and Koning (2006). `likelihood` handles independent readings, `joint` vectors of
readings, and `calibration` the search for the maximum.
"""
