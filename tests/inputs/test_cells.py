import datetime as dt
import re

import numpy as np
import pandas as pd
import pytest

from dstoch import InputError
from dstoch.inputs.dates import seconds_in
from dstoch.inputs.table import read_table


def column(*cells, **options):
    return read_table({"x": list(cells)}, ["x"], **options)


def test_missing_cells_are_nan_when_allowed():
    found = column("1", "", "NA", "#N/A", None, np.nan, pd.NA, 2.5).numbers("x", missing=True, low=0)
    np.testing.assert_equal(found, [1, *[np.nan] * 6, 2.5])
    with pytest.raises(InputError, match='row 2, column "x": "soon" is not a number'):
        column("1", "soon").numbers("x", missing=True)


def test_optional_columns_show_the_decimal_mark_but_names_do_not(tmp_path):
    (tmp_path / "t.csv").write_text("time\nunit;time;a;b\n1.1;1,250;0,5;\n1.2;2;;3\n")
    table = read_table(tmp_path / "t.csv", ["time"], ["unit", "a", "b", "c"])
    assert table.numbers("time").tolist() == [1.25, 2]
    assert table.labels("unit") == ["1.1", "1.2"]
    assert "c" not in table.columns


def test_labels_stay_text():
    assert column("007", "NA", 7.0, 8, " a ").labels("x") == ["007", "NA", "7", "8", "a"]
    with pytest.raises(InputError, match=r"row 2.*empty"):
        column("a", None).labels("x")


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        *((cell, "2020-03-25") for cell in ("2020-03-25", "2020/3/25", "25.03.2020", "3/25/2020", "3/25/20")),
        *((cell, "2020-03-25") for cell in ("25-Mar-20", "March 25th, 2020", "25. März 2020", "Wed, 25 Mar 2020")),
        *((cell, "2020-03-25") for cell in ("20200325", "25MAR2020", dt.date(2020, 3, 25))),
        ("2020-03-25T14:30:05.25", "2020-03-25T14:30:05.25"),
        ("3/25/2020 12:05 AM", "2020-03-25T00:05"),
        ("25/03/2020 2:30:00 p.m.", "2020-03-25T14:30"),
        ("2020-03-25 14:30:00-01:30", "2020-03-25T16:00"),
        (pd.Timestamp("2020-03-25 14:30", tz="Europe/Amsterdam"), "2020-03-25T13:30"),
        ("08:15:03,5", "1970-01-01T08:15:03.5"),
        ("36:00", "1970-01-02T12:00"),
    ],
)
def test_moments(cell, moment):
    assert column(cell).datetimes("x")[0] == np.datetime64(moment)


def test_the_order_of_a_date_comes_from_the_table_or_the_key():
    assert column("03/04/2020", "25/04/2020").datetimes("x")[0] == np.datetime64("2020-04-03")
    assert column("03/04/2020", date_order="mdy").datetimes("x")[0] == np.datetime64("2020-03-04")
    both = read_table({"a": ["03/04/2020"], "b": ["04/25/2020"]}, ["a", "b"])
    assert both.datetimes("a")[0] == np.datetime64("2020-03-04")


def test_a_frame_keeps_its_moments():
    table = read_table(pd.DataFrame({"x": pd.to_datetime(["2020-01-02", None]), "n": [20200102, 1]}), ["x", "n"])
    assert table.holds_datetimes("x")
    assert not table.holds_datetimes("n")
    assert table.datetimes("x", missing=True).tolist() == [dt.datetime(2020, 1, 2), None]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["03/04/2020"], 'could be 3 April 2020 or 4 March 2020. Set date_order = "dmy" or date_order = "mdy"'),
        (["25/04/2020", "04/26/2020"], "not a date in the table's order, day/month/year"),
        (["2020-02-30"], "is not a date"),
        (["2020-02-03", "08:00"], "give every row a date"),
        (["2020-02-03 08:00Z", "2020-02-03 09:00"], "give every row a time zone"),
    ],
)
def test_unclear_moments_are_refused(cells, message):
    with pytest.raises(InputError, match=re.escape(message)):
        column(*cells).datetimes("x")


def test_units_of_the_calendar():
    assert [seconds_in(unit) for unit in ("Hours", "s", "min", "ms", "km")] == [3600, 1, 60, None, None]
