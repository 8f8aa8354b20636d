"""A fit's law wherever a distribution is taken: `life = { from = "STEP" }`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import xarray as xr
from pydantic import PrivateAttr

from dstoch.core.distributions import Distribution, Weibull
from dstoch.core.errors import InputError, locate_errors
from dstoch.inputs.dates import seconds_in
from dstoch.steps.distribution_keys import StandIn
from dstoch.steps.gamma.fit import GammaFit
from dstoch.steps.keys import Positive, Spec, spelt
from dstoch.steps.life.step import LifeFit
from dstoch.steps.step import NO_UNIT, Step
from dstoch.steps.study.fits import fitted
from dstoch.steps.study.laws import stretched
from dstoch.steps.study.wrapper import Wrapper

_HOMES, _LAWS = ("components", "transitions"), ("life", "repair", "delay")
_NO_TEXT = 'must be a distribution, such as { dist = "weibull", shape = 2, scale = 100 }, or a fit: { from = "STEP" }.'


class _Reference(Spec):
    stretch: Positive | None = None


@dataclass(frozen=True, kw_only=True)
class Awaited(Weibull, StandIn):
    """Until the fit is done, a law of about the right length stands in for it."""

    source: str
    stretch: float
    step: Step = field(compare=False, repr=False)

    def as_table(self) -> dict[str, Any]:
        return {"from": self.source, "stretch": self.stretch}


def with_stand_ins(table: Mapping[str, Any], context: Mapping[str, Any]) -> Mapping[str, Any]:
    """Replace each reference to a law."""
    table = dict(table)
    for home in (home for home in _HOMES if isinstance(table.get(home), Mapping)):
        table[home] = entries = dict(table[home])
        for name, entry in entries.items():
            for key in (key for key in _LAWS if isinstance(entry, Mapping) and key in entry):
                if isinstance(law := entry[key], str):
                    raise InputError(_NO_TEXT, home, name, key)
                if isinstance(law, Mapping) and "from" in law:
                    with locate_errors(home, name, key):
                        entries[name] = {**entries[name], key: _awaited(dict(law), table["time_unit"], context)}
    return table


def _awaited(keys: dict[str, Any], time_unit: Any, context: Mapping[str, Any]) -> Awaited:
    if not isinstance(name := keys.pop("from"), str):
        raise InputError(f"must be the name of a step, in quotes, not {spelt(name)}.", "from")
    stretch, step = _Reference.read(keys).stretch, context["step"](name)
    if isinstance(fit := step.unwrapped(), LifeFit):
        lives, unit = fit.reading.lives, fit.reading.time_unit
        typical = lives.last_age * max(lives.units / max(lives.failures, 1) / 3, 1)
    elif isinstance(fit, GammaFit):
        if fit.threshold is None:
            raise InputError(f'"{name}" has no threshold, so it gives no life. Add the level at which a unit fails.')
        typical, unit = fit.rough_life(), fit.time_unit
    else:
        raise InputError(f'"{name}" is a {step.kind} step, but a law comes from a life-fit or a gamma-fit.', "from")
    if stretch is None and NO_UNIT not in (unit, time_unit) and isinstance(time_unit, str):
        theirs, ours = seconds_in(unit), seconds_in(time_unit)
        if (theirs or unit.casefold()) != (ours or time_unit.casefold()):
            factor = (
                f"stretch = {theirs / ours:.10g}" if theirs and ours else f"stretch, the {time_unit} in one of them"
            )
            raise InputError(f'"{name}" is in {unit}, and this step is in {time_unit}. Add {factor}.')
    return Awaited(typical * (stretch or 1), 2.0, source=name, stretch=stretch or 1.0, step=step)


def awaited_in(value: Any) -> Iterator[Awaited]:
    if isinstance(value, Awaited):
        yield value
    elif isinstance(value, Step):
        yield from awaited_in({home: getattr(value, home, None) for home in _HOMES})
    elif isinstance(value, dict | Spec):
        for item in dict(value).values():
            yield from awaited_in(item)


def _filled(value: Any, law: Callable[[Awaited], Distribution]) -> Any:
    if isinstance(value, Awaited):
        return law(value)
    if isinstance(value, dict):
        return {key: _filled(item, law) for key, item in value.items()}
    return value.model_copy(update=_filled(dict(value), law)) if isinstance(value, Spec) else value


def with_laws(step: Step, laws: Mapping[str, Distribution], **keys: Any) -> Step:
    """Return the step with each source's law in place of its stand-ins."""
    homes = {home: getattr(step, home) for home in _HOMES if hasattr(step, home)}
    return step.changed(**_filled(homes, lambda awaited: stretched(laws[awaited.source], awaited.stretch)), **keys)


class AwaitingLaws(Wrapper):
    _as_read: Step = PrivateAttr()

    @classmethod
    def around(cls, inner: Step, **keys: Any) -> Self:
        step = super().around(inner, **keys)
        step._as_read = inner
        return step

    def sources(self) -> dict[str, Step]:
        return {awaited.source: awaited.step for awaited in awaited_in(self._as_read)}

    def given(self, results: Mapping[str, xr.Dataset]) -> Self:
        laws = {}
        for name in self.sources():
            try:
                fit = fitted(results[name])
                laws[name] = fit.law(fit.values)
            except InputError as error:
                raise InputError(f'the law of "{name}" cannot be taken: {error.problem}') from None
        return self.holding(with_laws(self._inner, laws).given(results))

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        return self._as_read.settings(defaults=defaults)
