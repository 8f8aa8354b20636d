"""A step's answers as tables, for the terminal and the page alike."""

import json
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

    from dstoch.steps.step import Answer


def answers_of(result: "xr.Dataset") -> "list[Answer]":
    from dstoch.steps.step import Answer

    if "answers" in result.attrs:  # those of a sweep or of input uncertainty
        tables = json.loads(result.attrs["answers"])
        return [Answer(**table) if isinstance(table, dict) else Answer(*table) for table in tables]
    from dstoch.steps.kinds import KINDS

    kind = KINDS.get(result.attrs["kind"])  # a later release may have written the step
    return kind.answers(result) if kind else []


def some_rows(answer: "Answer", most: int) -> "Answer":
    """Keep the first rows of a ranking, and evenly spaced ones of any other table."""
    rows, count = answer.rows, min(len(answer.rows), most)
    spaced = [rows[i * (len(rows) - 1) // max(count - 1, 1)] for i in range(count)]
    return answer._replace(rows=rows[:count] if answer.ranked else spaced)
