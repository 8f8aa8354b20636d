"""The corrosion model's keys."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors
from dstoch.core.output import Output
from dstoch.engine.blocks import Arrays, KeptVariable
from dstoch.inputs.spec import Spec, base_folder, format_value
from dstoch.inputs.values import NotNegative, check_integer, check_list, check_number
from dstoch.steps.models.covariates import Covariate, by_beta, combined
from dstoch.steps.models.model import Model, Parameters, naming_parameters
from dstoch.steps.result import variable_attrs

if TYPE_CHECKING:
    from dstoch.methods.pointprocess.corrosion import CorrosionProcess

MAX_SITES = 25_000_000
STEEPEST = 10**9  # with a greater q, all starts would round to time 1
_SITES_A_BLOCK = 2**27
_LONGEST_BLOCK = 2**15


def _check_lattice(value: Any) -> tuple[int, int]:
    if len(sides := check_list(value)) != 2:
        raise InputError(f"must be [rows, columns], such as [100, 100], not {format_value(value)}.")
    rows, columns = map(partial(check_integer, low=1, high=2**64), sides)
    if rows * columns > MAX_SITES:
        raise InputError(
            f"{rows:,} x {columns:,} is beyond the limit of {MAX_SITES:,} sites. "
            "Use larger sites, for a lattice of at most about [5000, 5000]."
        )
    return rows, columns


class _Parameters(Spec):
    nu: NotNegative = Field(examples=["2e-4"])
    q: Annotated[float, BeforeValidator(partial(check_number, low=0, high=STEEPEST, exclusive=True))] = Field(
        examples=["1"]
    )
    delta: NotNegative = Field(examples=["0.08"])


class Corrosion(Model):
    """A lattice with open edges, on which an intact site corrodes with intensity q nu t^(q-1) + delta z(t).

    z(t) counts the site's corroded neighbours. The parameters are `nu`, `q` and `delta`. The output is `corroded`,
    in percent of the sites. Each of the `covariates` adds a parameter, `beta_NAME`.
    """

    type: Literal["corrosion"] = "corrosion"
    lattice: Annotated[tuple[int, int], BeforeValidator(_check_lattice)] = Field(examples=["[100, 100]"])
    neighbours: Literal[4, 8] = 4
    covariates: dict[str, Covariate] = Field(default_factory=dict)

    _placed: bool = PrivateAttr(False)

    @model_validator(mode="after")
    def _read_maps(self) -> Self:
        for name, covariate in () if self._placed else self.covariates.items():
            with locate_errors("covariates", name):
                self.covariates[name] = covariate.on(self.lattice, base_folder())
        self._placed = True
        return self

    @property
    def sites(self) -> int:
        return self.lattice[0] * self.lattice[1]

    def check_parameters(self, parameters: Any) -> dict[str, float]:
        betas = {}
        for name, covariate in by_beta(self.covariates).items():
            with locate_errors(name):
                if name not in parameters:
                    raise InputError(f"is missing. Each covariate needs its beta, such as {name} = 0.5.")
                low, high = covariate.domain()
                betas[name] = check_number(parameters[name], low=low, high=high)
        return _Parameters.read({k: v for k, v in parameters.items() if k not in betas}).model_dump() | betas

    def domains(self) -> dict[str, tuple[float, float]]:
        betas = {name: covariate.domain() for name, covariate in by_beta(self.covariates).items()}
        return dict.fromkeys(("nu", "q", "delta"), (0.0, np.inf)) | betas

    def outputs(self) -> dict[str, Output]:
        return {
            "corroded": Output("corroded part of the surface", "%", step=100 / self.sites, low=0, high=100, trend=1)
        }

    def replications_a_block(self) -> int:
        return min(_SITES_A_BLOCK // self.sites, _LONGEST_BLOCK)

    # The kernels are imported where they are used, so that reading a store does not wait for numba.

    def simulate(self, parameters: Parameters, times: Floats, seed: int, replications: range) -> Arrays:
        from dstoch.methods.pointprocess.corrosion import count_corroded

        return {"corroded": count_corroded(self._process(parameters), times, seed, replications) * 100 / self.sites}

    def surface_variables(self, time_unit: str) -> dict[str, KeptVariable]:
        sizes = {"row": self.lattice[0], "column": self.lattice[1]}
        flags = {"flag_values": [0, 1, 2], "flag_meanings": "intact started infected"}
        return {
            "corrosion_time": KeptVariable(
                sizes, variable_attrs("when the site corroded; inf if it stayed intact", time_unit)
            ),
            "corrosion_cause": KeptVariable(sizes, variable_attrs("0 intact, 1 started, 2 infected") | flags, "int8"),
        }

    def surface(self, parameters: Parameters, horizon: float, seed: int, replication: int) -> Arrays:
        from dstoch.methods.pointprocess.corrosion import surface

        time, cause = surface(self._process(parameters), horizon, seed, replication)
        return {"corrosion_time": time, "corrosion_cause": cause}

    def _process(self, parameters: Parameters) -> "CorrosionProcess":
        from dstoch.methods.pointprocess.corrosion import CorrosionProcess

        terms = [(covariate, parameters[name]) for name, covariate in by_beta(self.covariates).items()]
        with naming_parameters(parameters):
            on_nu, on_delta = (combined([t for t in terms if t[0].scales == r], self.lattice) for r in ("nu", "delta"))
        nu, q, delta = (parameters[name] for name in ("nu", "q", "delta"))
        return CorrosionProcess(*self.lattice, self.neighbours, nu, q, delta, on_nu, on_delta)
