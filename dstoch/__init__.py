"""Distributed Monte Carlo simulation and inference for reliability engineering."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dstoch.core.errors import ClusterError, DstochError, DstochWarning, InputError, StoreError
    from dstoch.pipeline.api import open, run
    from dstoch.steps.availability.keys import Component
    from dstoch.steps.availability.step import availability
    from dstoch.steps.calibrate.step import calibrate
    from dstoch.steps.likelihood import likelihood
    from dstoch.steps.models.corrosion import Corrosion
    from dstoch.steps.models.events import Events
    from dstoch.steps.models.python import Python
    from dstoch.steps.simulate import simulate

__version__ = "0.1.0"
__all__ = [
    "ClusterError",
    "Component",
    "Corrosion",
    "DstochError",
    "DstochWarning",
    "Events",
    "InputError",
    "Python",
    "StoreError",
    "availability",
    "calibrate",
    "likelihood",
    "open",
    "run",
    "simulate",
]

# Names load on first use, so that `dstoch --help` waits for no numerical library.
_HOMES = {
    "core.errors": ("ClusterError", "DstochError", "DstochWarning", "InputError", "StoreError"),
    "pipeline.api": ("open", "run"),
    "steps.availability.keys": ("Component",),
    "steps.availability.step": ("availability",),
    "steps.calibrate.step": ("calibrate",),
    "steps.likelihood": ("likelihood",),
    "steps.models.corrosion": ("Corrosion",),
    "steps.models.events": ("Events",),
    "steps.models.python": ("Python",),
    "steps.simulate": ("simulate",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"dstoch.{module}"), name)
    raise AttributeError(f"module 'dstoch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
