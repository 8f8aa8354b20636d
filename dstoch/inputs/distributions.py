"""Read a distribution from keys, such as { dist = "weibull", shape = 2, scale = 100 }, or from scipy.stats."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from dstoch.core.distributions import FAMILIES, AboveZero, Distribution, FromScipy, Normal, Uniform
from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.inputs.spec import Keys, keys_beside, read_tag, without
from dstoch.inputs.values import check_number

INVERSE_OF_RATE = {"exponential": "mean", "gamma": "scale"}  # the parameter that `rate` may stand in for
_HINTS = {"lognormal": " From a mean and an sd: sigma^2 = ln(1 + (sd / mean)^2), and mu = ln(mean) - sigma^2 / 2."}


def parameters_of(family: str) -> dict[str, Mapping[str, Any]]:
    """Return each parameter of a family with its metadata: its `meaning` and its `domain`."""
    return {field.name: field.metadata for field in dataclasses.fields(FAMILIES[family])}  # type: ignore[arg-type]


def read_distribution(table: object) -> Distribution:
    if isinstance(table, Distribution):
        return table
    if hasattr(table, "dist") and hasattr(table, "isf"):
        return _from_scipy(table)
    if not isinstance(table, Mapping):
        example = '{ dist = "weibull", shape = 2, scale = 100 }'
        raise InputError(f'must be a distribution, such as {example}, or a fit: {{ from = "STEP" }}.')
    family = read_tag(table, "dist", FAMILIES)
    parameters, keys = parameters_of(family), without(table, "dist")
    inverse = INVERSE_OF_RATE.get(family)
    if inverse and "rate" in keys:
        if inverse in keys:
            raise InputError(f"give rate or {inverse}, not both.", "rate")
        with locate_errors("rate"):
            keys[inverse] = 1 / check_number(keys.pop("rate"), low=0, exclusive=True)
    known = [*parameters, "rate"] if inverse else list(parameters)
    for key in keys:
        if key not in parameters:
            raise InputError(f"unknown key for {family}. {suggest(key, known)}{_HINTS.get(family, '')}", key)
    values = {}
    for key, metadata in parameters.items():
        with locate_errors(key):
            if key not in keys:
                raise InputError(f"is missing. The {family} distribution needs {', '.join(parameters)}.")
            values[key] = check_number(keys[key], **metadata["domain"])
    distribution = FAMILIES[family](**values)
    if isinstance(distribution, Uniform) and distribution.low >= distribution.high:
        raise InputError(f'must be above low, {distribution.low:g}. For one value, use dist = "fixed".', "high")
    return distribution


def _from_scipy(frozen: Any) -> Distribution:
    if not hasattr(frozen, "pdf"):
        raise InputError("a scipy.stats distribution must be a continuous one.")
    median = frozen.median()
    if np.ndim(median) or not np.isfinite(median):
        raise InputError("this scipy.stats distribution must have one valid value for each of its parameters.")
    return Normal(float(frozen.mean()), float(frozen.std())) if frozen.dist.name == "norm" else FromScipy(frozen)


def read_duration(table: object) -> Distribution:
    """Read a distribution that cannot be negative. A normal one is truncated at 0."""
    distribution = read_distribution(table)
    if isinstance(distribution, Normal):
        with locate_errors("mean"):
            check_number(distribution.mean, low=0)
        return AboveZero(distribution)
    if isinstance(distribution, FromScipy) and distribution.frozen.support()[0] < 0:
        raise InputError("a duration cannot be negative, but this scipy.stats distribution can. Truncate it at 0.")
    return distribution


def describe_distribution(distribution: Distribution) -> dict[str, object]:
    """Return a distribution as a step's settings hold it, so that any change to it shows.

    One that comes from a fit has no keys of its own. The settings hold the reference in its place.
    """
    if isinstance(distribution, AboveZero):
        return describe_distribution(distribution.whole)
    if isinstance(distribution, FromScipy):
        quantiles = " ".join(f"{x:.10g}" for x in distribution.time_at_hazard(np.geomspace(1e-6, 20, 200)))
        digest = hashlib.sha256(quantiles.encode()).hexdigest()
        return {"dist": f"scipy.stats.{distribution.frozen.dist.name}", "quantiles": digest}
    if type(distribution) not in FAMILIES.values():
        return {}
    return {"dist": distribution.name} | {key: getattr(distribution, key) for key in parameters_of(distribution.name)}


@keys_beside.register(Distribution)
@keys_beside.register(dict)
def _keys_beside_a_parameter(value: Distribution | dict[str, object], key: str) -> Keys:
    """Let one parameter of a distribution be set. A `rate` takes the place of its inverse, and the other way round."""
    keys = describe_distribution(value) if isinstance(value, Distribution) else value
    if isinstance(value, Distribution) and keys.get("dist") not in FAMILIES:
        raise InputError(f'cannot set "{key}" inside this distribution. Set the whole distribution.')
    alternatives = ("rate", INVERSE_OF_RATE.get(str(keys.get("dist")), "rate"))
    return without(keys, *alternatives) if key in alternatives and "dist" in keys else keys
