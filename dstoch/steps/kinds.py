"""The table of the kinds of step."""

from dstoch.steps.availability.step import Availability
from dstoch.steps.calibrate.step import Calibrate
from dstoch.steps.gamma.cdf import GammaCdf
from dstoch.steps.gamma.fit import GammaFit
from dstoch.steps.hidden.fit import HiddenFit
from dstoch.steps.hidden.trace import HiddenTrace
from dstoch.steps.life.step import LifeFit
from dstoch.steps.likelihood import Likelihood
from dstoch.steps.simulate import Simulate
from dstoch.steps.step import Step

KINDS: dict[str, type[Step]] = {
    "simulate": Simulate,
    "likelihood": Likelihood,
    "calibrate": Calibrate,
    "availability": Availability,
    "gamma-cdf": GammaCdf,
    "gamma-fit": GammaFit,
    "hidden-trace": HiddenTrace,
    "hidden-fit": HiddenFit,
    "life-fit": LifeFit,
}
