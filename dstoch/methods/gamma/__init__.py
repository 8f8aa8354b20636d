"""The extended gamma process (Al Masry, Mercier and Verdier, 2015): paths, distribution, bounds and fitting."""
