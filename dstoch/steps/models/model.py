"""What every model provides, and the checks that models share."""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from typing import ClassVar

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors, some_of
from dstoch.core.expression import NAME
from dstoch.core.output import Output
from dstoch.engine.blocks import Arrays, KeptVariable
from dstoch.inputs.spec import Spec
from dstoch.steps.result import Array, Variables

Parameters = Mapping[str, float]
State = Mapping[str, float]  # the value of each output

_MAX_BLOCK_VALUES = 2**21
_MAX_DENOMINATOR = 10_000  # numbers with a greater common denominator are not taken for a count
_RESERVED_NAMES = ("time", "unit", "replication", "quantile", "surface")  # by results and by tables of readings
_SUFFIXES = ("_mean", "_sd", "_quantile", "_se", "_mean_se", "_sd_se", "_quantile_se")


class Model(Spec):
    """A stochastic model that a step can simulate."""

    variables: ClassVar[Variables] = Variables()  # those that the model adds to a simulation's result

    type: str
    """Which model this is."""

    def as_table(self) -> dict[str, object]:
        return {"type": self.type, **super().as_table()}

    @abstractmethod
    def check_parameters(self, parameters: Parameters) -> None:
        """Refuse a parameter that is unknown, missing or out of range."""

    @abstractmethod
    def outputs(self) -> dict[str, Output]:
        """Describe the arrays that `simulate` returns."""

    @abstractmethod
    def simulate(self, parameters: Parameters, times: Floats, seed: int, replications: range) -> Arrays:
        """Return each output, with a row for each replication and a column for each ascending time."""

    @abstractmethod
    def replications_a_block(self) -> int:
        """Return how many replications outweigh the cost of storing a block, whatever the parameters."""

    def block_length(self, times: int) -> int:
        """Return the replications in a block, a power of two. Stored blocks fit no other length."""
        most = min(self.replications_a_block(), _MAX_BLOCK_VALUES // (times * len(self.outputs())))
        return 1 << (max(most, 1).bit_length() - 1)

    def tried(self, parameters: Parameters, times: Floats) -> "Model":
        """Return the model with its outputs known. Only a user's function has to be run for that."""
        return self

    def holds_the_gil(self) -> bool:
        """Say whether the model is Python code, and so needs a process for each core."""
        return False

    def domains(self, start: Parameters) -> dict[str, tuple[float, float]]:
        """Return the range around `start` of each parameter that has a known one. A calibration stays inside it."""
        return {}

    def origins(self) -> State:
        """Return one possible value of each count that does not take its steps from 0."""
        return {}

    def restartable(self) -> bool:
        """Say whether the outputs are the whole state, so that `advance` can go on from a reading."""
        return False

    def advance(self, parameters: Parameters, start: float, state: State, end: float, seed: int, runs: range) -> Arrays:
        """Return each output at time `end`, as one column, given that the outputs were `state` at time `start`."""
        raise InputError(f'a "{self.type}" model cannot go on from a reading.')

    def known_variables(self, parameters: Parameters, times: Floats) -> dict[str, Array]:
        """Return what a simulation's result can say without noise, such as the error of an approximate method."""
        return {}

    def surface_variables(self, time_unit: str) -> dict[str, KeptVariable]:
        """Describe the arrays that `surface` returns."""
        raise InputError(f'a "{self.type}" model has no surface. Remove the key.')

    def surface(self, parameters: Parameters, horizon: float, seed: int, replication: int) -> Arrays:
        """Return the full state behind one replication's outputs."""
        return {}


def common_step(values: Iterable[float]) -> float:
    """Return the greatest simple fraction of which all the values are multiples: 0 if there is none, 1 if all are 0."""
    numerator, denominator = 0, 1
    for value in values:
        if not math.isfinite(value):
            return 0.0
        fraction = Fraction(value).limit_denominator(_MAX_DENOMINATOR)
        numerator, denominator = math.gcd(numerator, fraction.numerator), math.lcm(denominator, fraction.denominator)
        if denominator > _MAX_DENOMINATOR or not math.isclose(fraction, value, rel_tol=1e-14):
            return 0.0
    return numerator / denominator or 1.0


def check_output_names(names: Collection[str]) -> None:
    """Refuse output names that cannot be a variable of the result and a folder of the store."""
    folded = [str(name).casefold() for name in names]
    for name in names:
        if not isinstance(name, str) or not NAME.fullmatch(name) or name.startswith("_") or len(name) > 60:
            raise InputError(f'"{name}" cannot name an output. Use at most 60 letters, digits and _, a letter first.')
        derived = any(name.endswith(end) and name.removesuffix(end) in names for end in _SUFFIXES)
        if derived or name.casefold() in _RESERVED_NAMES:
            raise InputError(f'"{name}" cannot name an output, because dstoch uses that name itself. Rename it.')
        if folded.count(name.casefold()) > 1:
            raise InputError(f'"{name}" differs from another output only in letter case. Rename one of them.')


@contextmanager
def naming_parameters(parameters: Parameters) -> Iterator[None]:
    """Add the parameters' values to a fault of the model, since a search may have chosen them."""
    try:
        with locate_errors("model"):
            yield
    except InputError as error:
        if parameters:
            values = some_of((f"{name} = {value:.10g}" for name, value in parameters.items()), 20)
            error.problem += f"\nThe parameters were {values}."
        raise
