"""The kinds of step, each with its folder. A folder is imported when its kind is first used."""

import importlib
from typing import Any

from dstoch.steps.contract import Kind

# The report's sections come in this order: the closest to a decision first.
KINDS = {
    "availability": "dstoch.steps.availability",
    "gamma-fit": "dstoch.steps.gamma_fit",
    "life-fit": "dstoch.steps.life_fit",
    "hidden-fit": "dstoch.steps.hidden_fit",
    "calibrate": "dstoch.steps.calibrate",
    "simulate": "dstoch.steps.simulate",
    "likelihood": "dstoch.steps.likelihood",
    "gamma-cdf": "dstoch.steps.gamma_cdf",
    "hidden-trace": "dstoch.steps.hidden_trace",
}


def load_kind(name: str) -> Kind[Any]:
    kind: Kind[Any] = importlib.import_module(f"{KINDS[name]}.kind").KIND
    return kind
