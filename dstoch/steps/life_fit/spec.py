"""The keys of a life-data fit, and the data that they name."""

import datetime as dt
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from dstoch.core.errors import InputError, locate_errors, some_of, suggest
from dstoch.core.wording import NO_UNIT, format_count
from dstoch.inputs import dates
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.life_columns import ALIASES, correct_columns
from dstoch.inputs.lives import MAX_AGE, LifeOptions, LifeRows, find_warnings, read_lives, unused_headings
from dstoch.inputs.spec import format_value
from dstoch.inputs.values import IN_TIME, Confidence, Number, ascending_within, integer_within, written_as
from dstoch.methods.lifedata.families import LIFE_FAMILIES, LocationScaleFamily
from dstoch.methods.lifedata.lives import LifeData, LifeRecords
from dstoch.steps.common.data import Data, DataSpec, data_digest
from dstoch.steps.common.fits import refuse_held_starts
from dstoch.steps.common.runs import LivesRef
from dstoch.steps.contract import MORE_REPLICATIONS, Settings, StepSpec
from dstoch.steps.refs import or_reference


def _check_dist(name: object) -> str:
    plain = str(name).casefold().replace("-", "").replace("_", "").replace(" ", "")
    if plain not in (known := ("auto", *LIFE_FAMILIES)):
        raise InputError(f"{format_value(name)} is unknown. {suggest(name, known)}")
    return plain


def _check_statuses(value: object) -> tuple[str, ...]:
    words = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(word, str | int | float) for word in words):
        raise InputError(f'must be a status such as "F" or 1, or a list of them, not {format_value(value)}.')
    return tuple(str(word).strip() for word in words)


def _check_date(value: object) -> dt.datetime:
    meanings = set(dates.parse_by_order(value).values())
    if len(meanings) != 1 or dates.is_clock(value):
        raise InputError(f"must be a date such as 2024-12-31, not {format_value(value)}.")
    return dates.to_utc(meanings.pop())


Statuses = Annotated[tuple[str, ...], BeforeValidator(_check_statuses), written_as("string", "number", "array")]
Date = Annotated[dt.datetime, BeforeValidator(_check_date), written_as("date")]


class LifeFitSpec(DataSpec, StepSpec):
    """Fits a life distribution to failures and suspensions, with confidence bounds and a test of the fit."""

    extendable_keys = MORE_REPLICATIONS

    data: Annotated[Data, or_reference(LivesRef)] = Field(examples=['"readings.csv"'], exclude=True, repr=False)
    """The table, with the columns `time` and `status`, or `lower` and `upper`, or the dates `installed` and `ended`;
    and perhaps `count` and `entry`. `{ from = "STEP", threshold = ... }` takes the runs of a simulation."""
    dist: Annotated[str, BeforeValidator(_check_dist), written_as("string")] = "auto"
    """The distribution: exponential, weibull, weibull3, lognormal, normal, gamma, loglogistic or bathtub. With "auto"
    they are ranked, and the best is taken."""
    method: Literal["mle", "regression"] = "mle"
    """Maximum likelihood, or rank regression. A regression needs exact ages and no late entry."""
    bounds: Literal["profile", "joint", "bootstrap", "none"] = "profile"
    """Where the confidence bounds come from: the profile likelihood, the joint likelihood region of all the parameters,
    or a bootstrap. Use "none" for a quick look."""
    confidence: Confidence = 0.95
    """The two-sided confidence level of every bound and band."""
    parameters: dict[str, Number] = Field(default_factory=dict)
    """Parameters to hold fixed, such as `{ shape = 2 }`. `dist` must then name one distribution."""
    start: dict[str, Number] = Field(default_factory=dict)
    """Parameter values to search from, beside the automatic starts. `dist` must then name one distribution."""
    replications: Annotated[int, integer_within(100, 10**6)] = 2000
    """How many samples the bootstrap draws."""
    times: Annotated[Annotated[tuple[float, ...], ascending_within(0, MAX_AGE)] | None, IN_TIME] = None
    """The ascending ages at which the curves are computed. By default there are 100, to just beyond the data."""
    # These say how to read the data, so in the settings the data's digest stands for them.
    failed: Statuses | None = Field(default=None, exclude=True)
    """The statuses that mean a failure, such as "F" or 1, where they are not the usual ones. With "all", every unit has
    failed."""
    suspended: Statuses | None = Field(default=None, exclude=True)
    """The statuses that mean that a unit had not failed, where they are not the usual ones."""
    as_of: Date | None = Field(default=None, exclude=True)
    """The date of the records. A unit without an end date was still running then."""

    @cached_property
    def reading(self) -> "LifeReading":
        named = [name for name, heading in self.columns.items() if heading]
        table = correct_columns(self.table([], list(ALIASES), ALIASES), named)
        unit = None if self.time_unit == NO_UNIT else self.time_unit
        as_of = np.datetime64(self.as_of) if self.as_of else None
        with locate_errors("data"):
            rows = read_lives(table, LifeOptions(self.failed, self.suspended, as_of, unit, named))
        return LifeReading(table, rows, self.time_unit, list(find_warnings(table, rows, named, unit)))

    def settings(self, *, defaults: bool = True) -> Settings:
        lower, upper, entry, counts = self.reading.lives.rows
        entry, counts = 0 * lower if entry is None else entry, np.ones(len(lower)) if counts is None else counts
        columns = [lower, upper, entry, counts]
        order = np.lexsort(columns)  # a query may give its rows in any order
        return super().settings(defaults=defaults) | {"data": data_digest(*(column[order] for column in columns))}

    def check(self) -> None:
        super().check()
        family = LIFE_FAMILIES.get(self.dist)
        if self.method == "regression" and family and not isinstance(family, LocationScaleFamily):
            problem = f"the {self.dist} distribution is no straight line on any probability paper."
            raise InputError(f'{problem} Use method = "mle".', "method")
        if self.method == "regression" and self.start:
            raise InputError("a regression needs no start. Remove the key.", "start")
        for key, values in (("parameters", self.parameters), ("start", self.start)):
            for name in values:
                if family is None:
                    raise InputError('needs one distribution. Name it, such as dist = "weibull".', key)
                if name not in family.parameters:
                    raise InputError(f"unknown key for {self.dist}. {suggest(name, family.parameters)}", key, name)
        refuse_held_starts(self.start, self.parameters)
        lives = self.reading.lives  # reads the data
        if self.method == "regression" and not lives.only_right_censored:
            raise InputError('ranks need exact ages and no late entry. Use method = "mle" for these data.', "method")


class FitCommandSpec(LifeFitSpec):
    """The options of `dstoch fit`."""

    time_unit: str = NO_UNIT
    """The unit of the ages. It may be any text, because it never goes into a store."""


class LifeReading:
    """The lives in a table, and an account of how it was read."""

    def __init__(self, table: DataTable, rows: LifeRows, time_unit: str, warnings: list[str]) -> None:
        self.lives = LifeData.of(LifeRecords(*rows[:4]))
        self.time_unit = rows.time_unit or time_unit
        self.warnings = warnings
        used = dict.fromkeys(f'"{table.headings[name]}"' for name in rows.used)
        columns = "columns" if len(used) > 1 else "column"
        self.account = f"Read {_count_units(self.lives)} from the {columns} {', '.join(used)}."
        if rows.time_unit:
            self.account += f" Ages are in {rows.time_unit}."
        if unused := [f'"{text[:40]}"' for text in unused_headings(table, rows)]:
            self.account += f" Not used: {some_of(unused)}."


def _count_units(lives: LifeData) -> str:
    text = format_count(int(lives.failures), "failure")
    if between := int(lives.intervals.counts.sum()):
        text += f" ({between:,} between inspections)"
    text += f" and {format_count(int(lives.units - lives.failures), 'suspension')}"
    if late := int(lives.entered.counts.sum()):
        text += f", {late:,} of them with late entry,"
    return text
