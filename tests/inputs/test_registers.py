"""Asset registers, work-order exports and test logs, whose habits could be misread without a sign."""

import datetime as dt
import re

import numpy as np
import openpyxl
import pytest

from dstoch import DstochWarning, InputError, life_fit
from dstoch.methods.lifedata.lives import LifeData, LifeRecords
from dstoch.steps.life_fit.spec import LifeFitSpec

INF = np.inf
AS_OF = {"as_of": "2020-01-31"}
REGISTER = "Asset;Installed;Removed;Status\nB;01.01.2020;{};S\nA;03.01.2020;13.01.2020;F\n"


@pytest.fixture
def read(tmp_path):
    def read(data, **keys):
        path = tmp_path / "table"
        if isinstance(data, list):
            book = openpyxl.Workbook()
            for row in data:
                book.active.append(row)
            book.save(path)
        else:
            path.write_bytes(data if isinstance(data, bytes) else data.encode())
        return LifeFitSpec.read({"data": path, **keys}).reading

    return read


@pytest.mark.parametrize(
    ("data", "keys"),
    [
        *((REGISTER.format(end), AS_OF) for end in ("31.12.9999", "00.00.0000", "2099-12-31", "1900-01-01", "In use")),
        ("Life (years),Installed,Removed,Status\n20,2020-01-01,,S\n20,2020-01-03,2020-01-13,F", AS_OF),
        ("Installed,Failed\n2020-01-01,\n2020-01-03,2020-01-13", AS_OF),
        ("Installed,Failure date,Removed\n2020-01-01,,2020-01-31\n2020-01-03,2020-01-13,2020-01-20", {}),
        ("Frequency (Hz),Hours,Status\n50,30,S\n60,10,F", {}),
        ("Qty,Hours,Status\n4,30,S\n2,10,F", {"columns": {"count": ""}}),
        ("Hours,Status,Failure\n30,S,\n10,F,seal leak", {}),
        ("Hours\n30+\n10", {}),
        ("Cycles to failure\n>30\n10", {}),
        ("time,event\n30,1\n10,2", {"failed": 2}),
        ("time,status\n30,P\n10,C", {"suspended": "P"}),
        ("time,Status (1 = failed)\n30,0\n10,1", {}),
        ("time,Failed (0=yes)\n30,1\n10,0", {}),
        ("Fleet\nHours,Status,2024\n30,S,x\n10,F,y", {}),
        ("Units tested,2,pcs\nPump,Hours,Status\nTotal Antwerp,30,S\nTotal Leuna,10,F", {}),
        ("0,1\nlower,upper\n30,\n10,10", {}),
        ([["Pump", "Running", "Status"], [None, "Hours", "Status"], ["B", 30, "S"], ["A", 10, "F"]], {}),
        (
            [
                ["Dates", None, "Status"],
                ["Installed", "Removed"],
                [dt.date(2020, 1, 1), dt.date(2020, 1, 31), "S"],
                [dt.date(2020, 1, 3), dt.date(2020, 1, 13), "F"],
            ],
            {},
        ),
        ("寿命試験\ntime,status\n30,S\n10,F".encode("utf-16-be"), {}),
    ],
)
def test_one_suspension_at_30_and_one_failure_at_10(read, data, keys):
    reading = read(data, **keys)
    lower, upper, _, counts = reading.lives.rows
    assert (lower.tolist(), upper.tolist(), counts, reading.warnings) == ([30, 10], [INF, 10], None, [])


def test_one_failure_mode_among_codes(read):
    lives = read("time,event\n5,0\n6,1\n7,2", failed=2, suspended=1).lives
    assert lives.rows.upper.tolist() == [INF, INF, 7]


def test_a_title_with_a_comma_is_no_heading(read):
    assert read("Pumps, north site\ntime\n12,5\n48\n").lives.rows.upper.tolist() == [12.5, 48]


def mixed_dates(day):
    return [
        ["Installed", "Removed"],
        [dt.date(2015, 3, 4), "25/03/2019"],
        [dt.date(2014, 8, day), dt.date(2020, 1, 11)],
        [dt.date(2013, 12, 1), dt.date(2018, 2, 7)],
    ]


def test_dates_that_a_spreadsheet_swapped_are_refused(read):
    with pytest.raises(InputError, match=r'row 2, column "Removed": .* swaps day and month'):
        read(mixed_dates(9))
    assert read(mixed_dates(19)).lives.failures == 3


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (REGISTER.format("31.12.9999"), {}, "such as as_of ="),
        (REGISTER.format("14.03.2202"), {}, "far in the future"),
        ("Installed,Removed\n1900-01-01,2020-01-01", {}, "stands for an unknown one"),
        ([["Installed", "Removed"], [dt.time(), dt.date(2020, 1, 1)]], {}, "a time without a date"),
        ("Installed,Removed\n1998,2010", {}, "1998-07-01"),
        ("Date,Time,Status\n2020-01-03,14:30,Failed", {}, "time of day"),
        ("Time,Status\n2:30 PM,Failed", {}, "time of day"),
        ("Pump,In,Out,Result\nA,2010-01-01,2014-01-01,failed", {}, 'its columns are "Pump", "In"'),
        ("time,status\n10,F\n\ntime,status,qty\n30,F,2", {}, "line 2 holds data, but stands above the header"),
        ([[10, "F"], ["time", "status"], [30, "F"]], {}, "row 1 holds data, but stands above the header"),
        ([["time"], [10, "F"], [30, "S"]], {}, '"column 2"'),
        ("Pump,Hours\nA,10\nB,25\nMTBF,17.5", {"failed": "all"}, 'begins with "MTBF"'),
        ("Site,Hours,Failed\nN,10,x\nN,25,\nN Total,35,", {"failed": "x", "suspended": ""}, "sums up the rows"),
        ("Site,Hours\nN,10\nN,25\nS,7\nS,9\nS total,16", {"failed": "all"}, 'line 6 begins with "S total" and sums'),
        ("time,event\n5,0\n6,1\n7,2", {"failed": 2}, '"1" is not a known status'),
        ("Status,Hours,Note\nF,1,234,\nS,987,", {}, "line 2 has more cells"),
        ('Item,Hours,Status\nfan,10,F\n"Big" pump,20,S', {}, "line 3"),
        (b"time,status\n10,F\n20,S\0\n3,F", {}, "Line 3 holds a NUL"),
    ],
)
def test_what_would_be_misread_is_refused(read, data, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(data, **keys)


@pytest.mark.parametrize(
    ("data", "keys", "warning", "remedy"),
    [
        ("Hours\n10\n30", {"time_unit": "years"}, "not converted", {"time_unit": "h"}),
        ("Frequency,Hours\n50,10\n50,30", {}, 'columns.count = ""', {"columns": {"count": "Frequency"}}),
        ("start,time,status\n5,10,F", {}, 'columns.entry = "start"', {"columns": {"entry": "start"}}),
        ("Hours,Failures\n10,2", {"failed": "all"}, "counts the units", {"columns": {"count": "Failures"}}),
        (
            "Life,Installed,Removed,Status\n20,2010-01-01,2014-01-01,F",
            {},
            "does not follow the dates",
            {"columns": {"installed": "Installed"}},
        ),
        (
            "Installed,Failure date,Retired,Status\n2010-01-01,2014-01-01,,F\n2010-01-01,,2012-01-01,S",
            AS_OF,
            'columns.ended = "Retired"',
            {"columns": {"ended": "Retired"}},
        ),
    ],
)
def test_a_warning_is_given_and_a_key_settles_it(read, data, keys, warning, remedy):
    (raised,) = read(data, **keys).warnings
    assert warning in raised
    assert read(data, **keys | remedy).warnings == []


@pytest.mark.parametrize(("last", "what"), [("165", "sum"), ("\n33", "mean")])
def test_a_last_row_without_a_label_may_sum_up_the_others(read, last, what):
    assert f"is the {what} of the rows above" in read(f"Hours\n10\n25\n31\n47\n52\n{last}").warnings[0]


@pytest.mark.parametrize("last", ["North total,360", "Total pump 9,360", "North average,45"])
def test_a_total_is_refused_below_many_names_that_look_like_one(read, last):
    units = "".join(f"Total pump {i},{10 * i}\n" for i in (8, 1, 7, 2, 6, 3, 5, 4))
    with pytest.raises(InputError, match=r"line 10 begins with .* and sums up the rows"):
        read(f"Pump,Hours\n{units}{last}", failed="all")


def test_a_unit_in_a_long_list_of_such_names_may_equal_the_mean(read):
    units = "".join(f"Total pump {i},{10 * i}\n" for i in (8, 1, 7, 2, 6, 3, 5, 4))
    assert read(f"Pump,Hours\n{units}Total pump 9,45", failed="all").warnings == []


def test_ages_that_follow_their_dates_give_no_warning(read):
    assert read("Age,Installed,Removed,Status\n4,2010-01-01,2014-02-01,F\n9,2010-01-01,,S").warnings == []


def test_late_entry_that_empties_the_product_limit_is_pointed_out():
    data = {"time": [2, 20, 30, 40, 50, 60], "entry": [0, 10, 10, 10, 10, 10]}
    with pytest.warns(DstochWarning, match="on record at the age 2 failed"):
        life_fit(data, "exponential")


def test_units_at_risk_among_many_tied_ages():
    rng = np.random.default_rng(1)
    ages, failed = rng.integers(1, 4000, 9000).astype(float), rng.random(9000) < 0.4
    lives = LifeData.of(LifeRecords(ages, np.where(failed, ages, INF)))
    assert lives.at_risk.tolist() == [(ages >= age).sum() for age in lives.failed.times]
