"""This package reads fault trees in the Open-PSA Model Exchange Format."""
