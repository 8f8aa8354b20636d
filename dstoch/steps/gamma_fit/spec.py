"""The keys of a `gamma-fit` step."""

from functools import cached_property
from typing import Annotated

from pydantic import Field

from dstoch.core.errors import InputError, locate_errors, some_of
from dstoch.core.expression import parse
from dstoch.core.wording import format_count
from dstoch.inputs.values import Confidence, Formula, Number, Positive, Probabilities, Times
from dstoch.methods.gamma.forms import TIME, positive_names
from dstoch.methods.gamma.inspections import Inspections
from dstoch.steps.common.data import Data, DataSpec, data_digest
from dstoch.steps.common.fits import ParametersSpec
from dstoch.steps.common.gamma_process import ProcessSpec
from dstoch.steps.common.runs import LevelsRef
from dstoch.steps.common.spread import QUANTILES
from dstoch.steps.contract import Settings
from dstoch.steps.gamma_fit.readings import read_inspections
from dstoch.steps.refs import or_reference

MAX_PARAMETERS = 12


class GammaFitSpec(ProcessSpec, DataSpec, ParametersSpec):
    """Fits a gamma process to inspections of wear, and gives the time until each unit reaches a threshold."""

    data: Annotated[Data, or_reference(LevelsRef)] = Field(examples=['"readings.csv"'], exclude=True, repr=False)
    """A table with the columns `unit`, `time` and `value`, in any order of rows. `{ from = "STEP" }` takes the runs of
    a `simulate` step as units."""
    shape: Formula = Field(examples=['"c * t"'])
    """The shape function, as an expression in the time t. Every other name in it and in the rate is estimated, up to
    12, unless `parameters` holds it."""
    rate: Formula = Field(examples=['"b"'])
    """The rate, as an expression in parameters and perhaps in the time t."""
    start: dict[str, Number] = Field(default_factory=dict)
    """Starting values for some or all of the estimated parameters. The others are found from the data."""
    resolution: Positive | None = None
    """The range of levels that one reading stands for, such as a gauge's step. Without it, readings count as exact."""
    confidence: Confidence = 0.95
    """The confidence level of the bounds."""
    threshold: Number | None = None
    """The `value` at which a unit fails. It adds a new unit's life and each unit's remaining life to the result."""
    times: Times | None = None
    """The ages at which `life_cdf` is given. By default there are 101, up to the 99.9% quantile of life."""
    quantiles: Probabilities = QUANTILES
    """The levels of the quantiles of life."""

    @property
    def free_names(self) -> list[str]:
        """The parameters that are estimated."""
        return [name for name in self.parameter_names if name not in self.parameters]

    @cached_property
    def inspections(self) -> Inspections:
        table = self.table(["unit", "time", "value"], [])
        with locate_errors("data"):
            inspections = read_inspections(table, self.resolution or 0.0)
            if (count := len(inspections.increments)) < len(self.free_names):
                raise InputError(
                    f"{table.source} has {format_count(count, 'increment')}, too few to estimate "
                    f"{some_of(self.free_names)}. Add readings, or hold some values with parameters."
                )
        return inspections

    @property
    def starting_level(self) -> float:
        """The level from which a new unit starts: the units' mean at time 0."""
        return float(self.inspections.first_level.mean())

    @property
    def last_time(self) -> float:
        """The highest age at which any unit was inspected."""
        return float(self.inspections.last_time.max())

    def check(self) -> None:
        super().check()
        self._check_parameters()
        level = self.starting_level  # reads the data
        if self.threshold is None and self.times:
            raise InputError("are those of life_cdf, which needs a threshold. Add one, or remove them.", "times")
        if self.threshold is not None and self.threshold <= level:
            raise InputError(f"must be above the units' mean starting level, {level:.6g}.", "threshold")

    def _check_parameters(self) -> None:
        if TIME not in parse(self.shape).names:
            raise InputError('does not depend on t, so nothing would wear. Write it as in "c * t".', "shape")
        for key, values in (("parameters", self.parameters), ("start", self.start)):
            with locate_errors(key):
                self.refuse_unused(values)
        for name, value in self.start.items():
            if name in self.parameters:
                raise InputError("is also in parameters, which holds it fixed. Remove one of the two.", "start", name)
            if value <= 0 and name in positive_names(self.shape, self.rate):
                raise InputError(f"must be above 0 in this shape and rate, not {value:g}.", "start", name)
        if len(self.free_names) > MAX_PARAMETERS:
            raise InputError(f"at most {MAX_PARAMETERS} parameters can be estimated. Hold some with parameters.")

    def settings(self, *, defaults: bool = True) -> Settings:
        units, data = self.inspections, self.inspections.increments
        of_units = data_digest(units.units, units.first_level, units.last_level, units.last_time).partition(", ")[2]
        digest = f"{data_digest(data.start, data.end, data.size).replace('row', 'increment')}, units {of_units}"
        return super().settings(defaults=defaults) | {"data": digest}
