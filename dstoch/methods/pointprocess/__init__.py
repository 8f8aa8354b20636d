"""Simulation of marked point processes (Nicolai and Koning, 2006): the corrosion lattice and event systems."""
