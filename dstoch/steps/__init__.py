"""The steps of a pipeline: what every kind has in common, and a folder for each kind. contract.py is the way in."""
