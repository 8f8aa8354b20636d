"""A distribution as a table of keys, such as { dist = "weibull", shape = 2, scale = 100 }, or from scipy.stats."""

import dataclasses
import hashlib
from abc import abstractmethod
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from dstoch.core.distributions import FAMILIES, AboveZero, Distribution, FromScipy, Normal, Uniform
from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.steps.keys import number, read_tag

INVERSE_OF_RATE = {"exponential": "mean", "gamma": "scale"}
_HINTS = {"lognormal": " From a mean and an sd: sigma^2 = ln(1 + (sd / mean)^2), and mu = ln(mean) - sigma^2 / 2."}


class StandIn(Distribution):
    """A law that another step has yet to find."""

    @abstractmethod
    def as_table(self) -> dict[str, Any]:
        """Return the reference."""


def read_distribution(table: Any) -> Distribution:
    if isinstance(table, StandIn):
        return table
    if hasattr(table, "dist") and hasattr(table, "isf"):
        return _from_scipy(table)
    if not hasattr(table, "keys"):
        raise InputError('must be a distribution, such as { dist = "weibull", shape = 2, scale = 100 }.')
    if "from" in table:
        raise InputError("only a pipeline has other steps to refer to. Pass the distribution itself.", "from")
    name = read_tag(table, "dist", FAMILIES)
    domains = {field.name: field.metadata["domain"] for field in dataclasses.fields(FAMILIES[name])}  # type: ignore[arg-type]
    keys = {key: value for key, value in table.items() if key != "dist"}
    other = INVERSE_OF_RATE.get(name)
    if other and "rate" in keys:
        if other in keys:
            raise InputError(f"give rate or {other}, not both.", "rate")
        with locate_errors("rate"):
            keys[other] = 1 / number(keys.pop("rate"), low=0, exclusive=True)
    for key in keys:
        if key not in domains:
            raise InputError(
                f"unknown key for {name}. {suggest(key, [*domains, *['rate'] * bool(other)])}{_HINTS.get(name, '')}",
                key,
            )
    values = {}
    for key, domain in domains.items():
        with locate_errors(key):
            if key not in keys:
                raise InputError(f"is missing. The {name} law needs {', '.join(domains)}.")
            values[key] = number(keys[key], **domain)
    law = FAMILIES[name](**values)
    if isinstance(law, Uniform) and law.low >= law.high:
        raise InputError(f'must be above low, {law.low:g}. For one value, use dist = "fixed".', "high")
    return law


def _from_scipy(frozen: Any) -> Distribution:
    if not hasattr(frozen, "pdf"):
        raise InputError("a scipy.stats distribution must be a continuous one.")
    median = frozen.median()
    if np.ndim(median) or not np.isfinite(median):
        raise InputError("this scipy.stats distribution must have one valid value for each of its parameters.")
    return Normal(float(frozen.mean()), float(frozen.std())) if frozen.dist.name == "norm" else FromScipy(frozen)


def read_duration(table: Any) -> Distribution:
    """Read a distribution that cannot be negative. A normal one is truncated at 0."""
    law = read_distribution(table)
    if isinstance(law, Normal):
        with locate_errors("mean"):
            number(law.mean, low=0)
        return AboveZero(law)
    if isinstance(law, FromScipy) and law.frozen.support()[0] < 0:
        raise InputError("a duration cannot be negative, but this scipy.stats distribution can. Truncate it at 0.")
    return law


def as_table(law: Any) -> dict[str, Any]:
    """Describe a distribution for the store, so that any change to it shows."""
    if isinstance(law, StandIn):
        return law.as_table()
    if isinstance(law, AboveZero):
        return as_table(law.whole)
    if isinstance(law, FromScipy):
        quantiles = " ".join(f"{x:.10g}" for x in law.time_at_hazard(np.geomspace(1e-6, 20, 200)))
        return {
            "dist": f"scipy.stats.{law.frozen.dist.name}",
            "quantiles": hashlib.sha256(quantiles.encode()).hexdigest(),
        }
    return {"dist": law.name, **dataclasses.asdict(law)}


Duration = Annotated[Distribution, PlainValidator(read_duration), PlainSerializer(as_table)]
