"""What is said of the result."""

from dstoch.presentation.words import format_percent
from dstoch.steps.summary import Table, format_estimates

from .run import VARIABLES


def tables(result):
    yield Table("stress against strength", [], [[VARIABLES.label("failure"), *format_estimates(result, "failure")]])


def findings(result):
    yield f"A part fails with a chance of {format_percent(result['failure'], 2)}."
