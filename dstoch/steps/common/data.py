"""The keys of every step that reads a user's table."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from dstoch.core.errors import InputError, locate_errors
from dstoch.core.wording import format_count
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.database import is_query
from dstoch.inputs.spec import Spec, base_folder, refuse_unknown_keys
from dstoch.inputs.table import read_table
from dstoch.inputs.text import check_encoding
from dstoch.inputs.values import written_as


@dataclass(eq=False)
class DataSource:
    """Where a table comes from: a file, a query, or rows and columns in memory. It is read once for each request."""

    source: object
    folder: Path
    tables: dict[str, DataTable] = field(default_factory=dict)

    def __reduce__(self) -> tuple[object, ...]:
        """Send a queued driver or a worker what was read. It may not see the file, and must not see a password."""
        return DataSource, (None, Path(), self.tables)


def _check_source(value: object) -> DataSource:
    if isinstance(value, DataSource):
        return value
    is_outside = isinstance(value, str | os.PathLike) or is_query(value)
    return DataSource(value, base_folder() if is_outside else Path())


Data = Annotated[DataSource, PlainValidator(_check_source), written_as("string", "object", "array")]


class DataSpec(Spec):
    """The keys that say where a table is and how to read it.

    A step's settings hold a `data_digest` of what was read in place of these, so moving or saving a file is no change.
    A subclass reads its columns in a `cached_property`, which its `check` calls.
    """

    data: Data = Field(examples=['"readings.csv"'], exclude=True, repr=False)
    """The table: the path of a CSV, Excel or Parquet file, `{ url, query }` for a database, or the columns or rows."""
    columns: dict[str, str] = Field(default_factory=dict, exclude=True)
    """The heading of each column, where it is not the usual one. An empty heading leaves an optional column unread."""
    decimal: Literal[".", ","] | None = Field(default=None, exclude=True)
    """The decimal mark, where the table does not show it."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(default=None, exclude=True)
    """The order of day, month and year, where the dates do not show it."""
    sheet: Annotated[str, BeforeValidator(str), written_as("string", "integer")] | None = Field(None, exclude=True)
    """The title or the number of a workbook's sheet."""
    encoding: Annotated[str, AfterValidator(check_encoding)] | None = Field(default=None, exclude=True)
    """The encoding of a text file that is not in Unicode, such as "cp1251"."""

    def table(
        self, required: Sequence[str], optional: Sequence[str], aliases: Mapping[str, Sequence[str]] | None = None
    ) -> DataTable:
        """Return the named columns. An optional one that is absent, or whose heading is "", is not among them."""
        with locate_errors("columns"):
            refuse_unknown_keys(self.columns, (*required, *optional))
        request = repr((required, optional, self.columns, self.decimal, self.date_order, self.sheet, self.encoding))
        if request not in self.data.tables:
            unwanted = {name for name in optional if self.columns.get(name) == ""}
            with locate_errors("data"):
                if self.data.tables and self.data.source is None:
                    raise InputError("cannot be read in another way during a run.")
                self.data.tables[request] = read_table(
                    self.data.source,
                    required,
                    [name for name in optional if name not in unwanted],
                    names={name: heading for name, heading in self.columns.items() if name not in unwanted},
                    decimal=self.decimal,
                    date_order=self.date_order,
                    sheet=self.sheet,
                    encoding=self.encoding,
                    aliases={name: words for name, words in (aliases or {}).items() if name not in unwanted},
                    folder=self.data.folder,
                )
        return self.data.tables[request]


def data_digest(*columns: ArrayLike) -> str:
    """Describe columns of numbers or labels, all of one length, so that any change to them shows."""
    digest, numeric, arrays = hashlib.sha256(), [], [np.asarray(column) for column in columns]
    for column in arrays:
        if column.dtype.kind in "biuf":
            numeric.append(np.where(np.isnan(column), np.nan, column))  # NaN has many bit patterns
        else:
            digest.update("".join(f"{len(text)}:{text}" for text in map(str, column.tolist())).encode(errors="replace"))
    if numeric:
        digest.update((np.column_stack(numeric).astype("<f8") + 0.0).tobytes())
    return f"{format_count(len(arrays[0]), 'row')}, sha256 {digest.hexdigest()[:24]}"
