"""Distributed Monte Carlo simulation and inference for reliability engineering."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dstoch.core.errors import ClusterError, DstochError, DstochWarning, InputError, StoreError
    from dstoch.pipeline.api import open, run
    from dstoch.report.api import plot, plots, write_report
    from dstoch.steps.availability.components import Component
    from dstoch.steps.availability.spec import availability
    from dstoch.steps.calibrate.spec import calibrate
    from dstoch.steps.gamma_cdf.run import gamma_cdf
    from dstoch.steps.gamma_fit.fitted import gamma_life_cdf
    from dstoch.steps.gamma_fit.run import gamma_fit
    from dstoch.steps.hidden_fit.spec import hidden_fit
    from dstoch.steps.hidden_trace.run import hidden_trace
    from dstoch.steps.life_fit.kind import life_fit
    from dstoch.steps.likelihood.run import likelihood
    from dstoch.steps.models.corrosion import Corrosion
    from dstoch.steps.models.events import Events
    from dstoch.steps.models.gamma import Gamma
    from dstoch.steps.models.python import Python
    from dstoch.steps.simulate.run import simulate

__version__ = "0.1.0"
__all__ = [
    "ClusterError",
    "Component",
    "Corrosion",
    "DstochError",
    "DstochWarning",
    "Events",
    "Gamma",
    "InputError",
    "Python",
    "StoreError",
    "availability",
    "calibrate",
    "gamma_cdf",
    "gamma_fit",
    "gamma_life_cdf",
    "hidden_fit",
    "hidden_trace",
    "life_fit",
    "likelihood",
    "open",
    "plot",
    "plots",
    "run",
    "simulate",
    "write_report",
]

# Names load on first use, so that `dstoch --help` waits for no numerical library.
_HOMES = {
    "core.errors": ("ClusterError", "DstochError", "DstochWarning", "InputError", "StoreError"),
    "pipeline.api": ("open", "run"),
    "report.api": ("plot", "plots", "write_report"),
    "steps.availability.components": ("Component",),
    "steps.availability.step": ("availability",),
    "steps.calibrate.step": ("calibrate",),
    "steps.gamma.cdf": ("gamma_cdf",),
    "steps.gamma.fit": ("gamma_fit",),
    "steps.gamma.fitted": ("gamma_life_cdf",),
    "steps.hidden.fit": ("hidden_fit",),
    "steps.hidden.trace": ("hidden_trace",),
    "steps.life.step": ("life_fit",),
    "steps.likelihood": ("likelihood",),
    "steps.models.corrosion": ("Corrosion",),
    "steps.models.events": ("Events",),
    "steps.models.gamma": ("Gamma",),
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
