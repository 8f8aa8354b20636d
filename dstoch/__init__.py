"""Distributed Monte Carlo simulation and inference for reliability engineering."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dstoch.core.errors import ClusterError as ClusterError
    from dstoch.core.errors import DstochError as DstochError
    from dstoch.core.errors import DstochWarning as DstochWarning
    from dstoch.core.errors import InputError as InputError
    from dstoch.core.errors import StoreError as StoreError
    from dstoch.pipeline.api import open as open
    from dstoch.pipeline.api import run as run
    from dstoch.report.api import plot as plot
    from dstoch.report.api import plots as plots
    from dstoch.report.api import write_report as write_report
    from dstoch.steps.availability.components import Component as Component
    from dstoch.steps.availability.kind import availability as availability
    from dstoch.steps.calibrate.kind import calibrate as calibrate
    from dstoch.steps.gamma_cdf.kind import gamma_cdf as gamma_cdf
    from dstoch.steps.gamma_fit.kind import gamma_fit as gamma_fit
    from dstoch.steps.gamma_fit.kind import gamma_life_cdf as gamma_life_cdf
    from dstoch.steps.hidden_fit.kind import hidden_fit as hidden_fit
    from dstoch.steps.hidden_trace.kind import hidden_trace as hidden_trace
    from dstoch.steps.life_fit.kind import life_fit as life_fit
    from dstoch.steps.likelihood.kind import likelihood as likelihood
    from dstoch.steps.models.corrosion import Corrosion as Corrosion
    from dstoch.steps.models.events import Events as Events
    from dstoch.steps.models.gamma import Gamma as Gamma
    from dstoch.steps.models.python import Python as Python
    from dstoch.steps.simulate.kind import simulate as simulate

__version__ = "0.1.0"

# Each public name, and its module. Names load on first use, so that `dstoch --help` waits for no numerical library.
_MODULES = {
    **dict.fromkeys(("ClusterError", "DstochError", "DstochWarning", "InputError", "StoreError"), "core.errors"),
    **dict.fromkeys(("open", "run"), "pipeline.api"),
    **dict.fromkeys(("plot", "plots", "write_report"), "report.api"),
    **{model: f"steps.models.{model.lower()}" for model in ("Corrosion", "Events", "Gamma", "Python")},
    "Component": "steps.availability.components",
    "availability": "steps.availability.kind",
    "calibrate": "steps.calibrate.kind",
    "gamma_cdf": "steps.gamma_cdf.kind",
    "gamma_fit": "steps.gamma_fit.kind",
    "gamma_life_cdf": "steps.gamma_fit.kind",
    "hidden_fit": "steps.hidden_fit.kind",
    "hidden_trace": "steps.hidden_trace.kind",
    "life_fit": "steps.life_fit.kind",
    "likelihood": "steps.likelihood.kind",
    "simulate": "steps.simulate.kind",
}

if not TYPE_CHECKING:  # a type checker takes the names from the imports above
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'dstoch' has no attribute {name!r}")
        return getattr(importlib.import_module(f"dstoch.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULES})
