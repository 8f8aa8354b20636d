"""The keys of a `stress-strength` step."""

from dstoch.inputs.values import SeveralReplications
from dstoch.steps.common.fits import AnyDistribution
from dstoch.steps.contract import MORE_REPLICATIONS, StepSpec


class StressStrengthSpec(StepSpec):
    """Estimates the chance that a random stress exceeds a random strength."""

    extendable_keys = MORE_REPLICATIONS

    stress: AnyDistribution
    """The load on a part."""
    strength: AnyDistribution
    """The load that the part can bear."""
    replications: SeveralReplications
    """How many parts to simulate."""
