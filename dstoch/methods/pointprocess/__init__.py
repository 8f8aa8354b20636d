"""Marked point processes: the corrosion lattice of Nicolai and Koning (2006)."""
