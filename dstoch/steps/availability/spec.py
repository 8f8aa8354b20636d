"""The step's keys and limits, and its plain function."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PrivateAttr, StrictBool, field_validator, model_validator

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError
from dstoch.core.wording import NO_UNIT
from dstoch.engine.blocks import Blocks, Work
from dstoch.inputs.values import (
    MAX_TIME,
    MAX_TIMES,
    Confidence,
    Positive,
    Probabilities,
    SeveralReplications,
    Times,
    check_integer,
    check_list,
    check_number,
)
from dstoch.steps.availability.components import Component, about_components, about_the_tree, read_components
from dstoch.steps.availability.structure import Name, StructureKeys
from dstoch.steps.availability.summary import answers
from dstoch.steps.common.spread import QUANTILES
from dstoch.steps.step import Step
from dstoch.steps.summary import Metric, Table

if TYPE_CHECKING:
    from dstoch.steps.availability.exact import Exact
    from dstoch.steps.availability.simulation import Simulation

Importance = Literal["birnbaum", "barlow-proschan", "natvig"]
Method = Literal["simulation", "exact"]

INTERVALS = 100
TOLERANCE = 1e-6
MAX_COMPONENTS = 5000
CUT_SETS, MAX_CUT_SETS = 10, 100_000
MAX_NODES = 5_000_000  # of one module's diagram, at any moment of its making


class Availability(Step):
    takes_a_target = True

    kind: Literal["availability"]
    structure: StructureKeys = Field(examples=['{ works = "pump and (a or b)" }'])
    components: Annotated[dict[Name, Component], BeforeValidator(read_components)] = Field(default_factory=dict)
    horizon: Annotated[float, BeforeValidator(partial(check_number, low=1 / MAX_TIME, high=MAX_TIME))] | None = None
    intervals: Annotated[int, BeforeValidator(partial(check_integer, low=1, high=MAX_TIMES))] | None = None
    times: Times | None = None
    replications: SeveralReplications | None = None
    method: Method = "simulation"
    crews: Annotated[int, BeforeValidator(partial(check_integer, low=1, high=10**6))] | None = None
    importance: Annotated[tuple[Importance, ...], BeforeValidator(check_list)] = get_args(Importance)
    cut_sets: Annotated[int, BeforeValidator(partial(check_integer, low=0, high=MAX_CUT_SETS))] = CUT_SETS
    tolerance: Annotated[float, BeforeValidator(partial(check_number, low=1e-9, high=0.01))] = TOLERANCE
    confidence: Confidence = 0.95
    keep: StrictBool = True
    quantiles: Probabilities = QUANTILES
    # Guards, which change no result.
    max_events: Positive | None = Field(default=None, exclude=True)
    max_nodes: Annotated[int, BeforeValidator(partial(check_integer, low=100, high=10**9))] = Field(
        MAX_NODES, exclude=True
    )

    _method: "Exact | Simulation" = PrivateAttr()
    _block_length: int = PrivateAttr(0)

    @field_validator("importance")
    @classmethod
    def _in_one_order(cls, chosen: tuple[Importance, ...]) -> tuple[Importance, ...]:
        return tuple(name for name in get_args(Importance) if name in chosen)

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._prepared()

    def changed(self, **keys: Any) -> Self:
        return super().changed(**keys)._prepared()

    def paired_with(self, leader: Step) -> Self:
        step = super().paired_with(leader)
        step._block_length = next((blocks.length for blocks in leader.blocks()), 0)
        return step._prepared()

    @property
    def paired_length(self) -> int:
        """Return the length of the blocks whose batches line up over a sweep, or 0 outside one."""
        return self._block_length

    def _prepared(self) -> Self:
        # Imported here, so that reading a store does not wait for numba.
        from dstoch.steps.availability.exact import Exact
        from dstoch.steps.availability.simulation import Simulation

        if self.method == "exact" and self.crews:
            raise InputError(
                '"exact" needs independent components, and those that share crews are not. '
                'Use "simulation", or remove crews for the case in which no repair ever waits.',
                "method",
            )
        if self.method == "simulation" and self.replications is None:
            raise InputError(
                'is missing. Add it, such as replications = 10_000, or set method = "exact".', "replications"
            )
        if not self.components and not self.structure.tree:
            example = "{ default = { life = ..., repair = ... } }"
            raise InputError(
                f"is missing. Add it, such as components = {example}, or the path of a table.", "components"
            )
        times, method = self._grid(), Exact if self.method == "exact" else Simulation
        if (n := sum(1 for _ in self.structure.logic.components())) > MAX_COMPONENTS:
            raise InputError(
                f"has {n:,} components, and the limit is {MAX_COMPONENTS:,}. Study it in parts.", "structure"
            )
        if n * len(times) > method.MAX_POINTS:
            key, most = "times" if self.times else "intervals", method.MAX_POINTS // n - 1
            raise InputError(f"{n:,} components can have at most {most:,} intervals. Use fewer.", key)
        self._method = method(self, times)
        return self

    def _grid(self) -> Floats:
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
        if grid[-1] < 1 / MAX_TIME:
            raise InputError("needs a time above 0.", "times")
        return grid

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        settings = super().settings(defaults=defaults)
        if tree := self.structure.tree:
            settings.setdefault("structure", {})["fault_tree"] = tree.digest
        return settings

    def remarks(self) -> list[str]:
        return [
            *about_components(self._method.system.names, self.components, self.structure.tree, self.crews),
            *self._doubts(),
        ]

    def _doubts(self) -> list[str]:
        """Return the warnings that need no result."""
        from dstoch.steps.availability.diagnostics import about_the_structure

        return [
            *(about_the_tree(tree, self.components, self.time_unit) if (tree := self.structure.tree) else ()),
            *about_the_structure(self._method.system),
        ]

    def blocks(self) -> list[Blocks[Any]]:
        return self._method.blocks()

    def filled(self, attrs: Mapping[str, Any]) -> list[Blocks[Any]]:
        return self._method.filled(attrs)

    def layout(self) -> str:
        return self._method.layout()

    def compute(self, work: Work) -> xr.Dataset:
        result, warnings = self._method.compute(work)
        scope = self._method.scope
        reasons = [*scope.reasons, *result.attrs.pop("withheld", "").splitlines()]
        if self.importance not in (scope.importance, get_args(Importance)):  # asked for by name
            warnings += scope.reasons
        withheld = {"withheld": "\n".join(reasons)} if reasons else {}
        return result.assign_attrs(self.result_attrs([*self._doubts(), *warnings], **withheld))

    @staticmethod
    def headlines(result: xr.Dataset) -> Iterator[Metric]:
        if "system_failures" in result or "downtime_sd" in result:
            yield Metric("mean downtime", "downtime_mean", result)
        yield Metric("unavailability", "unavailability_mean", result)

    @staticmethod
    def answers(result: xr.Dataset) -> list[Table]:
        return answers(result)


def availability(
    structure: str | Mapping[str, Any],
    components: Any = None,
    horizon: float | None = None,
    *,
    replications: int | None = None,
    method: Method = "simulation",
    crews: int | None = None,
    intervals: int | None = None,
    times: ArrayLike | None = None,
    importance: Sequence[Importance] = get_args(Importance),
    cut_sets: int = CUT_SETS,
    tolerance: float = TOLERANCE,
    seed: int = 0,
    confidence: float = 0.95,
    keep: bool = True,
    quantiles: Sequence[float] = QUANTILES,
    max_events: float | None = None,
    max_nodes: int = MAX_NODES,
    time_unit: str = NO_UNIT,
) -> xr.Dataset:
    """Simulate a repairable system or solve it exactly, on this thread. The result has the pipeline step's bits.

    `structure` is a `works` expression, or a dict of the pipeline's keys. `components` maps each name, or "default",
    to its `life` and `repair`: frozen scipy.stats distributions, or dicts such as {"dist": "exponential", "mean": 9}.
    It may also be a table or a table's path. A fault tree that has its own probabilities needs none.
    """
    if isinstance(structure, str):
        structure = {"works": structure}
    return Availability.read({"kind": "availability", **locals()}).in_memory()
