"""The keys of every step that reads a user's table."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.core.wording import format_count
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.table import read_table
from dstoch.inputs.text import check_encoding
from dstoch.steps.keys import Spec


class DataKeys(Spec):
    """A step's settings hold `data_digest` of what was read in place of these, so moving or saving a file is no change.

    Call `table` in an after-validator, and read the table's columns within `locate_errors("data")`.
    """

    data: Any = Field(examples=['"readings.csv"'], exclude=True, repr=False)
    columns: dict[str, str] = Field(default_factory=dict, exclude=True)
    decimal: Literal[".", ","] | None = Field(default=None, exclude=True)
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(default=None, exclude=True)
    sheet: Annotated[str, BeforeValidator(str)] | None = Field(default=None, exclude=True)  # a title or a number
    encoding: Annotated[str, AfterValidator(check_encoding)] | None = Field(default=None, exclude=True)

    def table(
        self,
        required: Sequence[str],
        optional: Sequence[str],
        info: ValidationInfo,
        aliases: Mapping[str, Sequence[str]] | None = None,
    ) -> DataTable:
        """Read the named columns. An optional one that is absent, or named "", is not in the table's `columns`."""
        for column in self.columns:
            if column not in (known := (*required, *optional)):
                raise InputError(f"unknown key. {suggest(column, known)}", "columns", column)
        unwanted = {name for name in optional if self.columns.get(name) == ""}
        folder = (info.context or {}).get("folder", Path())
        with locate_errors("data"):
            return read_table(
                self.data,
                required,
                [name for name in optional if name not in unwanted],
                names={name: heading for name, heading in self.columns.items() if name not in unwanted},
                decimal=self.decimal,
                date_order=self.date_order,
                sheet=self.sheet,
                encoding=self.encoding,
                aliases={name: words for name, words in (aliases or {}).items() if name not in unwanted},
                folder=folder,
            )


def data_digest(*columns: NDArray[Any] | Sequence[Any]) -> str:
    """Describe columns of numbers or labels, of one length, so that any change to them shows."""
    digest, numeric = hashlib.sha256(), []
    for column in map(np.asarray, columns):
        if column.dtype.kind in "biuf":
            numeric.append(np.where(np.isnan(column), np.nan, column))  # NaN has many bit patterns
        else:
            digest.update("".join(f"{len(text)}:{text}" for text in map(str, column.tolist())).encode(errors="replace"))
    if numeric:
        digest.update((np.column_stack(numeric).astype("<f8") + 0.0).tobytes())
    return f"{format_count(len(columns[0]), 'row')}, sha256 {digest.hexdigest()[:24]}"
