"""The step's keys and limits, and its plain function."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from pydantic import BeforeValidator, Field, PrivateAttr, StrictBool, field_validator, model_validator

from dstoch.core.batches import BATCHED
from dstoch.core.distributions import Fixed
from dstoch.core.errors import InputError, located, some_of
from dstoch.core.statistic import together
from dstoch.core.wording import roughly
from dstoch.engine.blocks import Arrays, Blocks, Kept, Work
from dstoch.repairable.curves import WITH_NATVIG, WITHOUT_NATVIG
from dstoch.steps.availability.answers import answers
from dstoch.steps.availability.keys import Component, Name, StructureKeys, laws_of
from dstoch.steps.keys import (
    LATEST_TIME,
    MOST_TIMES,
    Confidence,
    Levels,
    Positive,
    SomeReplications,
    Times,
    listed,
    number,
    whole,
)
from dstoch.steps.spread import QUANTILES, SPREAD
from dstoch.steps.step import NO_UNIT, Answer, Step

if TYPE_CHECKING:
    from dstoch.repairable.study import Study

Importance = Literal["birnbaum", "barlow-proschan", "natvig"]

INTERVALS = 100
MOST_COMPONENTS = 5000
MOST_POINTS = 120_000  # components times grid points; memory grows with it
ABSURD_EVENTS, ABSURD_EVENTS_A_PATH = 1e12, 1e7
_FEWEST_TICKS = 1000  # in a mean duration


class Availability(Step):
    kind: Literal["availability"]
    structure: StructureKeys = Field(examples=['{ works = "pump and (a or b)" }'])
    components: dict[Name, Component] = Field(examples=["{ default = { life = ..., repair = ... } }"])
    horizon: Annotated[float, BeforeValidator(partial(number, low=1 / LATEST_TIME, high=LATEST_TIME))] | None = None
    intervals: Annotated[int, BeforeValidator(partial(whole, low=1, high=MOST_TIMES))] | None = None
    times: Times | None = None
    replications: SomeReplications = Field(examples=["10_000"])
    method: Literal["simulation"] = "simulation"
    importance: Annotated[tuple[Importance, ...], BeforeValidator(listed)] = get_args(Importance)
    confidence: Confidence = 0.95
    keep: StrictBool = True
    quantiles: Levels = QUANTILES
    max_events: Positive | None = Field(default=None, exclude=True)  # a guard, which changes no result

    _study: "Study" = PrivateAttr()

    @field_validator("importance")
    @classmethod
    def _in_one_order(cls, chosen: tuple[Importance, ...]) -> tuple[Importance, ...]:
        return tuple(name for name in get_args(Importance) if name in chosen)

    @model_validator(mode="after")
    def _prepare(self) -> Self:
        # Imported here, so that reading a store does not wait for numba.
        from dstoch.repairable.diagram import compile_structure
        from dstoch.repairable.study import Laws, Study

        times = self._grid()
        with located("structure"):
            structure = self.structure.build()
            if (n := len(set(structure.components()))) > MOST_COMPONENTS:
                raise InputError(f"has {n:,} components, and the limit is {MOST_COMPONENTS:,}. Study it in parts.")
            diagram = compile_structure(structure)
        if n * len(times) > MOST_POINTS:
            key, most = "times" if self.times else "intervals", MOST_POINTS // n - 1
            raise InputError(f"{n:,} components can have at most {most:,} intervals. Use fewer.", key)
        with located("components"):
            laws = [Laws(*pair) for pair in laws_of(diagram.names, self.components)]
        curves = WITH_NATVIG if "natvig" in self.importance else WITHOUT_NATVIG if self.importance else 0
        self._study = Study(diagram, laws, times, curves, self.seed)
        self._refuse_absurd_work()
        self._refuse_what_the_clock_cannot_tell()
        with located("components"):
            _ = self._study.inverses  # built once, here, where a fault is found before any work
        return self

    def _grid(self) -> NDArray[np.float64]:
        if self.times is None:
            if self.horizon is None:
                raise InputError("is missing. Add the end of the study, such as horizon = 8760.", "horizon")
            points = np.linspace(0, self.horizon, (self.intervals or INTERVALS) + 1)
            return np.array([*(float(f"{point:.15g}") for point in points[:-1]), self.horizon])
        if self.intervals is not None:
            raise InputError("give intervals or times, not both.", "times")
        if self.horizon is not None and self.horizon < self.times[-1]:
            raise InputError(
                f"{self.times[-1]:g} is beyond the horizon, {self.horizon:g}. Change one of them.", "times"
            )
        grid = np.unique([0, *self.times, self.horizon or 0]).astype(np.float64)
        if grid[-1] < 1 / LATEST_TIME:
            raise InputError("needs a time above 0.", "times")
        return grid

    def _refuse_absurd_work(self) -> None:
        study = self._study
        a_path = float(study.events.sum())
        total = a_path * self.replications
        absurd = total > ABSURD_EVENTS or a_path > ABSURD_EVENTS_A_PATH
        if total > self.max_events if self.max_events else absurd:
            busiest = int(study.events.argmax())
            cycle = 2 * study.horizon / study.events[busiest]
            raise InputError(
                f"this would take about {total:.2g} events, {a_path:.2g} on each path. "
                f'"{study.diagram.names[busiest]}" fails once in {roughly(cycle)}, '
                f"and the horizon is {study.horizon:g}. "
                f"Are they in the same unit of time? If so, allow it with max_events = {2 * total:.0e}.",
                "max_events" if self.max_events else "horizon",
            )

    def _refuse_what_the_clock_cannot_tell(self) -> None:
        study = self._study
        if (np.diff(study.grid) < _FEWEST_TICKS).any():
            raise InputError(f"two of them are closer than {_FEWEST_TICKS * study.tick:g}. Remove one.", "times")
        for name, pair in zip(study.diagram.names, study.laws, strict=True):
            for key, law in pair._asdict().items():
                if law != Fixed(0) and study.means[law] < _FEWEST_TICKS * study.tick:
                    problem = f"lasts about {study.means[law]:.2g}, too short to measure beside the horizon."
                    raise InputError(f"{problem} Check the units.", "components", name, key)

    def remarks(self) -> list[str]:
        from dstoch.steps.availability.cautions import about_the_structure

        names = self._study.diagram.names
        unlisted = [name for name in names if name not in self.components]
        # Beside listed components, a misspelt name would pass for one more that takes the default.
        by_default = [f"The default laws go to {some_of(unlisted, 12)}."] if 0 < len(unlisted) < len(names) else []
        return [*by_default, *about_the_structure(self._study)]

    def blocks(self) -> list[Blocks[Any]]:
        statistic = together({"paths": BATCHED, "downtime": SPREAD.of(_downtime)})
        kept = {"downtime": Kept({}, self.time_attrs("total downtime of the path"))} if self.keep else {}
        return [
            Blocks("replication", self.replications, self._study.block_length, self._study.simulate, statistic, kept)
        ]

    def compute(self, work: Work) -> xr.Dataset:
        from dstoch.steps.availability.result import Recipe, build_result

        found = work.reduce(*self.blocks())
        recipe = Recipe(self._study, self.importance, self.confidence, self.quantiles, self.time_unit)
        result, warnings = build_result(recipe, found["paths"], found["downtime"])
        attrs = self.result_attrs(warnings, replications=self.replications, confidence=self.confidence)
        return result.assign_attrs(attrs)

    @staticmethod
    def answers(result: xr.Dataset) -> list[Answer]:
        return answers(result)


def _downtime(arrays: Arrays) -> NDArray[np.float64]:
    return arrays["downtime"][:, None]


def availability(
    structure: str | Mapping[str, Any],
    components: Mapping[str, Component | Mapping[str, Any]],
    horizon: float | None = None,
    *,
    replications: int,
    intervals: int | None = None,
    times: ArrayLike | None = None,
    importance: Sequence[Importance] = get_args(Importance),
    seed: int = 0,
    confidence: float = 0.95,
    keep: bool = True,
    quantiles: Sequence[float] = QUANTILES,
    max_events: float | None = None,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Simulate a repairable system, on this thread. The result has the same bits as the pipeline step's.

    `structure` is a `works` expression, or a dict of the pipeline's keys. `components` maps each name, or "default",
    to its `life` and `repair`: frozen scipy.stats distributions, or dicts such as {"dist": "exponential", "mean": 9}.
    """
    if isinstance(structure, str):
        structure = {"works": structure}
    return Availability.read({"kind": "availability", **locals()}).in_memory()
