"""Generators of the files that describe the product: `make generated` runs them."""
