"""A step that runs another in a way of its own."""

from collections.abc import Mapping
from typing import Any, Self

import xarray as xr
from pydantic import PrivateAttr

from dstoch.engine.blocks import Blocks, Work
from dstoch.engine.estimate import TrialWork
from dstoch.steps.step import Answer, Covers, Step


class Wrapper(Step):
    """It behaves as the inner step does, except where a subclass says otherwise."""

    _inner: Step = PrivateAttr()

    @classmethod
    def around(cls, inner: Step, **keys: Any) -> Self:
        wrapper = cls.read({"kind": inner.kind, "seed": inner.seed, "time_unit": inner.time_unit, **keys})
        wrapper._inner = inner
        return wrapper

    def holding(self, inner: Step) -> Self:
        wrapper = self.model_copy()
        wrapper._inner = inner
        return wrapper

    def unwrapped(self) -> Step:
        return self._inner.unwrapped()

    def blocks(self) -> list[Blocks[Any]]:
        return self._inner.blocks()

    def compute(self, work: Work) -> xr.Dataset:
        return self._inner.compute(work)

    @staticmethod
    def answers(result: xr.Dataset) -> list[Answer]:
        raise NotImplementedError("A result is read by the kind of step that it names.")

    def given(self, results: Mapping[str, xr.Dataset]) -> Self:
        return self.holding(self._inner.given(results))

    def changed(self, **keys: Any) -> Self:
        return self.holding(self._inner.changed(**keys))

    def paired_with(self, leader: Step) -> Self:
        return self.holding(self._inner.paired_with(leader.unwrapped()))

    def estimate_cost(self, trial: TrialWork) -> None:
        self._inner.estimate_cost(trial)

    def parameter_starts(self) -> dict[str, float] | None:
        return self._inner.parameter_starts()

    def holds_the_gil(self) -> bool:
        return self._inner.holds_the_gil()

    def remarks(self) -> list[str]:
        return self._inner.remarks()

    def settings(self, *, defaults: bool = True) -> dict[str, Any]:
        return self._inner.settings(defaults=defaults)

    def extendable_keys(self) -> dict[str, Covers]:
        return self._inner.extendable_keys()

    def layout(self) -> str:
        return self._inner.layout()
