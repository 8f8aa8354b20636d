"""The keys of a life-data fit, and the data that they name."""

import datetime as dt
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, model_validator

from dstoch.core.errors import InputError, locate_errors, some_of, suggest
from dstoch.core.wording import format_count
from dstoch.inputs import dates
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.life_checks import find_warnings, unused_headings
from dstoch.inputs.life_columns import ALIASES, correct_columns
from dstoch.inputs.lives import MAX_AGE, LifeOptions, LifeRows, read_lives
from dstoch.inputs.spec import format_value
from dstoch.inputs.values import Confidence, Number, Seed, check_ascending, check_integer
from dstoch.methods.lifedata.families import LIFE_FAMILIES, LocationScaleFamily
from dstoch.methods.lifedata.lives import LifeData, LifeRecords
from dstoch.steps.common.data import DataSpec

NO_UNIT = "arbitrary"


def _check_dist(name: Any) -> str:
    plain = str(name).casefold().replace("-", "").replace("_", "").replace(" ", "")
    if plain not in (known := ("auto", *LIFE_FAMILIES)):
        raise InputError(f"{format_value(name)} is unknown. {suggest(name, known)}")
    return plain


def _check_words(value: Any) -> tuple[str, ...]:
    words = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(word, str | int | float) for word in words):
        raise InputError(f'must be a status such as "F" or 1, or a list of them, not {format_value(value)}.')
    return tuple(str(word).strip() for word in words)


def _check_date(value: Any) -> dt.datetime:
    meanings = set(dates.parse_by_order(value).values())
    if len(meanings) != 1 or dates.is_clock(value):
        raise InputError(f"must be a date such as 2024-12-31, not {format_value(value)}.")
    moment = meanings.pop()
    return moment.astimezone(dt.UTC).replace(tzinfo=None) if moment.tzinfo else moment


Words = Annotated[tuple[str, ...], BeforeValidator(_check_words)]
Ages = Annotated[tuple[float, ...], BeforeValidator(partial(check_ascending, low=0, high=MAX_AGE))]


class LifeKeys(DataSpec):
    dist: Annotated[str, BeforeValidator(_check_dist)] = "auto"
    method: Literal["mle", "regression"] = "mle"
    bounds: Literal["profile", "joint", "bootstrap", "none"] = "profile"
    confidence: Confidence = 0.95
    parameters: dict[str, Number] = Field(default_factory=dict)
    start: dict[str, Number] = Field(default_factory=dict)
    replications: Annotated[int, BeforeValidator(partial(check_integer, low=100, high=10**6))] = 2000
    times: Ages | None = None
    seed: Seed = 0
    time_unit: str = NO_UNIT
    # These say how to read the data, whose digest stands for them.
    failed: Words | None = Field(default=None, exclude=True)
    suspended: Words | None = Field(default=None, exclude=True)
    as_of: Annotated[dt.datetime, BeforeValidator(_check_date)] | None = Field(default=None, exclude=True)

    _reading: "Reading" = PrivateAttr()

    @property
    def reading(self) -> "Reading":
        return self._reading

    @model_validator(mode="after")
    def _read_data(self, info: ValidationInfo) -> Self:
        self._check_parameters()
        named = [name for name, heading in self.columns.items() if heading]
        table = correct_columns(self.table([], list(ALIASES), info, ALIASES), named)
        unit = None if self.time_unit == NO_UNIT else self.time_unit
        as_of = np.datetime64(self.as_of) if self.as_of else None
        with locate_errors("data"):
            rows = read_lives(table, LifeOptions(self.failed, self.suspended, as_of, unit, named))
        self._reading = Reading(table, rows, self.time_unit, list(find_warnings(table, rows, named, unit)))
        if self.method == "regression" and not self._reading.lives.only_right_censored:
            raise InputError('ranks need exact ages and no late entry. Use method = "mle" for these data.', "method")
        return self

    def _check_parameters(self) -> None:
        family = LIFE_FAMILIES.get(self.dist)
        if self.method == "regression" and family and not isinstance(family, LocationScaleFamily):
            raise InputError(f'the {self.dist} law is no straight line on any paper. Use method = "mle".', "method")
        if self.method == "regression" and self.start:
            raise InputError("a regression needs no start. Remove the key.", "start")
        for key, values in (("parameters", self.parameters), ("start", self.start)):
            for name in values:
                if family is None:
                    raise InputError('needs one distribution. Name it, such as dist = "weibull".', key)
                if name not in family.parameters:
                    raise InputError(f"unknown key for {self.dist}. {suggest(name, family.parameters)}", key, name)
                if key == "start" and name in self.parameters:
                    raise InputError("is held fixed in parameters, so it has no start. Remove one.", key, name)


class Reading:
    """The lives in a table, and an account of how it was read."""

    def __init__(self, table: DataTable, rows: LifeRows, time_unit: str, warnings: list[str]) -> None:
        self.lives = LifeData.of(LifeRecords(*rows[:4]))
        self.time_unit = rows.time_unit or time_unit
        ignored = unused_headings(table, rows)
        headings = dict.fromkeys(f'"{table.headings[name]}"' for name in rows.used)
        used = ", ".join(headings)
        unused = some_of(f'"{text[:40]}"' for text in ignored)
        others = f" Not used: {unused}." * bool(ignored)
        ages = f" Ages are in {rows.time_unit}." * bool(rows.time_unit)
        self.account = f"Read {census(self.lives)} from the column{'s' * (len(headings) > 1)} {used}.{ages}{others}"
        self.warnings = warnings


def census(lives: LifeData) -> str:
    unseen, late = int(lives.intervals.counts.sum()), int(lives.entered.counts.sum())
    failures = format_count(int(lives.failures), "failure") + f" ({unseen:,} between inspections)" * bool(unseen)
    return f"{failures} and {format_count(int(lives.units - lives.failures), 'suspension')}" + (
        f", {late:,} of them with late entry," * bool(late)
    )
