"""Plots and the HTML page, drawn from a store alone."""
