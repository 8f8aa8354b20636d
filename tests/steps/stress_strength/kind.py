"""The `stress-strength` kind of step."""

from dstoch.steps.contract import Kind

from . import run, summary
from .spec import StressStrengthSpec

KIND = Kind(
    name="stress-strength",
    topic="stress against strength",
    spec=StressStrengthSpec,
    prepare=run.prepare,
    variables=run.VARIABLES,
    tables=summary.tables,
    findings=summary.findings,
    plots=f"{__package__}.plots",
)
