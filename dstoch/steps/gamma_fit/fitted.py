"""What a fit's result holds so that it can be plotted and used with no data at hand, and its life distribution."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors
from dstoch.core.wording import NO_UNIT
from dstoch.inputs.values import MAX_TIME, check_number
from dstoch.methods.gamma.inspections import Inspections
from dstoch.steps.common.gamma_process import ProcessKeys
from dstoch.steps.result import variable_attrs

if TYPE_CHECKING:
    from dstoch.methods.gamma.process import Process

_AGES = 41
_BAND = (0.05, 0.5, 0.95)


def reading_variables(inspections: Inspections, time_unit: str) -> dict[str, xr.Variable]:
    unit, time, level = inspections.readings
    return {
        "unit": xr.Variable("unit", np.array(inspections.units, object), variable_attrs("name of the unit")),
        "first_value": xr.Variable("unit", inspections.first_level, variable_attrs("level at time 0", NO_UNIT)),
        "last_time": xr.Variable("unit", inspections.last_time, variable_attrs("time of the last reading", time_unit)),
        "last_value": xr.Variable("unit", inspections.last_level, variable_attrs("last reading", NO_UNIT)),
        "reading_unit": xr.Variable("reading", unit, variable_attrs("place of the reading's unit along unit, from 0")),
        "reading_time": xr.Variable("reading", time, variable_attrs("time of the reading", time_unit)),
        "reading_value": xr.Variable("reading", level, variable_attrs("reading", NO_UNIT)),
    }


def fitted_path(process: "Process", start: float, horizon: float, time_unit: str) -> dict[str, xr.Variable]:
    """Return a new unit's mean level and a band around it, from the level `start`."""
    from dstoch.methods.gamma.distribution import quantiles
    from dstoch.methods.gamma.quadrature import discretise_increments, moments

    ages = np.linspace(0, horizon, _AGES)
    sums, mean = discretise_increments(process, 0, ages, 1e-10), moments(process, ages)[0]
    band = quantiles(sums.pick(np.tile(np.arange(_AGES), len(_BAND))), np.repeat(_BAND, _AGES)).reshape(-1, _AGES)
    return {
        "age": xr.Variable("age", ages, variable_attrs("time", time_unit)),
        "band": xr.Variable("band", np.array(_BAND), variable_attrs("level of the quantile")),
        "path_mean": xr.Variable("age", start + mean, variable_attrs("a new unit's mean level", NO_UNIT)),
        "path_band": xr.Variable(
            ("band", "age"), start + band, variable_attrs("quantile of a new unit's level", NO_UNIT)
        ),
    }


def gamma_life_cdf(fit: xr.Dataset, times: ArrayLike, parameters: Mapping[str, float] | None = None) -> Floats:
    """Return the chance that a new unit has passed the threshold by each of `times`, which may be in any order.

    `fit` is the result of a gamma fit with a threshold. `parameters` replace any of its estimates or held values.
    Values that describe no process up to the last time raise an InputError.
    """
    from dstoch.methods.gamma.life import life_cdf

    if fit.attrs.get("kind") != "gamma-fit" or "threshold" not in fit:
        raise InputError("must be the result of a gamma fit that has a threshold.", "fit")
    if swept := fit["loglik"].dims:
        raise InputError(f"holds a sweep. Pick one point of it, as with fit.isel({swept[0]}=0).", "fit")
    keys, values = ProcessKeys(shape=fit.attrs["shape"], rate=fit.attrs["rate"]), dict[str, float]()
    for known in (fit[name] for name in ("estimate", "held") if name in fit):
        values |= zip(known[known.dims[0]].values.tolist(), known.values.tolist(), strict=True)
    with locate_errors("parameters"):
        keys.refuse_unused(parameters or {})
        for name, value in (parameters or {}).items():
            with locate_errors(name):
                values[name] = check_number(value)
    with locate_errors("times"):
        if (at := np.asarray(times)).dtype.kind not in "iuf":
            raise InputError("must be numbers.")
        last = check_number(at.max(initial=0), high=MAX_TIME)
    return life_cdf(keys.process(values, 0.0, last), float(fit["threshold"] - fit["starting_level"]), at)
