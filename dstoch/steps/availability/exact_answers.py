"""What the exact method prints. Numbers have only the digits that their errors leave."""

import math

import numpy as np
import xarray as xr

from dstoch.core.errors import some_of
from dstoch.steps.summary import Table, heading

_SYSTEM = {
    "availability_mean": "mean availability",
    "unavailability_mean": "mean unavailability",
    "unavailability": "unavailability at the end",
    "unavailability_stationary": "unavailability in the long run",
    "system_failures": "system failures",
    "mean_up_time": "mean up time",
    "mean_down_time": "mean down time",
    "downtime_mean": "total downtime, mean",
}
_OVER_TIME = {
    "improvement_potential": "downtime at stake",
    "barlow_proschan": "Barlow-Proschan",
    "natvig": "Natvig extended",
}
_AT_THE_END = {
    "criticality": "criticality",
    "fussell_vesely": "Fussell-Vesely",
    "risk_achievement_worth": "RAW",
    "risk_reduction_worth": "RRW",
    "birnbaum": "Birnbaum",
}


def exact_answers(result: xr.Dataset) -> list[Table]:
    end = result.isel(time=-1).sel(measure="extended") if "measure" in result.dims else result.isel(time=-1)
    when = heading(f"time {float(end['time']):.10g}", result["time"])
    down = result["unavailability"].values
    static = "system_failures" not in result and np.allclose([*down, end["unavailability_mean"]], down[0], 1e-12, 0)
    shown = {"unavailability": "probability of the top event"} if static else _SYSTEM
    rows = [(heading(label, end[name]), _texts(end, name, 6)[0]) for name, label in shown.items() if name in end]
    found = [Table(f"the system up to {when}, by the exact method", [], rows)]
    if not static and (over_time := _components(end, _OVER_TIME, "importance of the components over the whole time")):
        found.append(over_time._replace(notes=_advice(end)))
    if at_the_end := _components(end, _AT_THE_END, f"importance of the components at {when}"):
        note = "RAW and RRW are the factors by which the unavailability rises if it fails and falls if it cannot."
        found.append(at_the_end._replace(notes=[note] if "birnbaum" in end else []))
    if end.sizes.get("cut_set"):
        title = f"the most probable of {float(end['cut_set_count']):,.15g} minimal cut sets at {when}"
        rows = list(zip(end["cut_set"].values, _texts(end, "cut_set_probability", 4), strict=True))
        found.append(Table(title, ["cut set", "probability"], rows, ranked=True))
    return found


def _components(end: xr.Dataset, columns: dict[str, str], title: str) -> Table | None:
    if not (names := [name for name in columns if name in end and not np.isnan(end[name]).all()]):
        return None
    rounded = [float(f"{value:.9g}") for value in end[names[0]].values]  # so that equal ones keep their order
    end = end.isel(component=np.argsort(np.negative(rounded), kind="stable"))
    header = ["component", *(heading(columns[name], end[name]) for name in names)]
    rows = zip(end["component"].values, *(_texts(end, name, 4) for name in names), strict=True)
    return Table(title, header, list(rows), ranked=True)


def _advice(end: xr.Dataset) -> list[str]:
    if "improvement_potential" not in end or not (end["improvement_potential"] > 0).any():
        return []
    leaders = end["component"].values[end["rank_best"].sel(ranking="improvement-potential").values == 1]
    first = f"{leaders[0]} first." if len(leaders) == 1 else f"one of {some_of(leaders)} first. They tie."
    return [
        f"For less downtime, improve {first}",
        "Downtime at stake is what would be saved if the component never failed.",
    ]


def _texts(end: xr.Dataset, name: str, most_digits: int) -> list[str]:
    values = np.ravel(end[name].values).tolist()
    errors = np.ravel(end[f"{name}_error"].values).tolist() if f"{name}_error" in end else [0.0] * len(values)
    if name == "availability_mean" and 0.9 < values[0] < 1:  # show what follows the nines
        most_digits = min(3 - math.floor(math.log10(1 - values[0])), 15)
    return [_text(value, error, most_digits) for value, error in zip(values, errors, strict=True)]


def _text(value: float, error: float, most_digits: int) -> str:
    if math.isnan(value):
        return "undefined"
    if value == 0 or not error > 0 or math.isinf(value):
        return f"{value:.{most_digits}g}"
    if error > abs(value):
        return f"below {abs(value) + error:.0e}"
    return f"{value:.{min(max(int(math.log10(abs(value) / error)), 1), most_digits)}g}"
