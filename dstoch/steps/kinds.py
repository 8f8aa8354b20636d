"""The table of the kinds of step."""

from dstoch.steps.availability.step import Availability
from dstoch.steps.calibrate.step import Calibrate
from dstoch.steps.likelihood import Likelihood
from dstoch.steps.simulate import Simulate
from dstoch.steps.step import Step

KINDS: dict[str, type[Step]] = {
    "simulate": Simulate,
    "likelihood": Likelihood,
    "calibrate": Calibrate,
    "availability": Availability,
}
