"""The keys of a `likelihood` step."""

from pydantic import Field

from dstoch.inputs.values import SeveralReplications
from dstoch.steps.common.observed import ObservedSpec
from dstoch.steps.contract import MORE_REPLICATIONS


class LikelihoodSpec(ObservedSpec):
    """Estimates the likelihood of readings under a model, from a kernel density of its simulated runs."""

    extendable_keys = MORE_REPLICATIONS

    replications: SeveralReplications = Field(examples=["10_000"])
    """How many runs to simulate."""
