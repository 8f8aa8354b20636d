"""What every model provides."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dstoch.core.errors import InputError
from dstoch.core.output import Output
from dstoch.engine.blocks import Arrays, Kept
from dstoch.steps.keys import Keys

Parameters = Mapping[str, float]

_MOST_VALUES_A_BLOCK = 2**21


class Model(Keys):
    type: str

    @abstractmethod
    def check_parameters(self, parameters: Any) -> dict[str, float]:
        """Return the parameters as numbers, or refuse them."""

    @abstractmethod
    def outputs(self) -> dict[str, Output]:
        """Describe the arrays that `simulate` returns."""

    @abstractmethod
    def simulate(self, parameters: Parameters, times: NDArray[np.float64], seed: int, replications: range) -> Arrays:
        """Return each output, with a row for each replication and a column for each ascending time."""

    @abstractmethod
    def replications_a_block(self) -> int:
        """Return how many replications outweigh the cost of storing a block, whatever the parameters."""

    def block_length(self, times: int) -> int:
        """Return a power of two. It is part of the store format: stored blocks fit no other length."""
        most = min(self.replications_a_block(), _MOST_VALUES_A_BLOCK // (times * len(self.outputs())))
        return 1 << (max(most, 1).bit_length() - 1)

    def domains(self) -> dict[str, tuple[float, float]]:
        """Return the range of each parameter for which the model knows one. A calibration stays inside it."""
        return {}

    def restartable(self) -> bool:
        """Say whether the outputs are the whole state, so that `advance` can go on from a reading."""
        return False

    def advance(
        self, parameters: Parameters, since: float, state: Mapping[str, float], until: float, seed: int, runs: range
    ) -> Arrays:
        """Return each output at `until`, as one column, given that the outputs were `state` at `since`."""
        raise InputError(f'a "{self.type}" model cannot go on from a reading.')

    def surface_variables(self, time_unit: str) -> dict[str, Kept]:
        """Describe the arrays that `surface` returns."""
        raise InputError(f'a "{self.type}" model has no surface. Remove the key.')

    def surface(self, parameters: Parameters, horizon: float, seed: int, replication: int) -> Arrays:
        """Return the full state behind one replication's outputs."""
        return {}
