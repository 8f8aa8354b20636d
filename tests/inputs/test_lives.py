"""Tables of failures and suspensions, in every form that they come in."""

import datetime as dt
import re
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from dstoch import InputError
from dstoch.steps.life_fit.spec import LifeFitSpec

INF = np.inf
EXPECTED = [(12.5, 12.5), (1300, INF), (48, 48)]
ROWS = [["time", "status"], [12.5, "F"], [1300, "S"], [48, "F"]]
FRAME = pd.DataFrame(ROWS[1:], columns=ROWS[0])
DATED = "installed,ended,status\n{},{},F\n{},,S\n"


@pytest.fixture
def read(tmp_path):
    def read(data, **keys):
        if isinstance(data, str | bytes):
            (tmp_path / "t.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
            data = tmp_path / "t.csv"
        rows = LifeFitSpec.read({"data": data, **keys}).reading.lives.rows
        return list(zip(rows.lower.tolist(), rows.upper.tolist(), strict=True))

    return read


@pytest.mark.parametrize(
    "data",
    [
        "Time (h),State\n12.5,failed\n1300,In service\n48,Failure.\n",
        "hours,censored\n12.5,0\n1300,1\n48,0\n",
        "age,event\n12.5,1.0\n1300,0.0\n48,1.0\n",
        "ttf,Failed?\n12.5,yes\n1300,No\n48,TRUE\n",
        "time,event\n12.5,t\n1300,f\n48,t\n",
        "time,status,failed\n12.5,0,1\n1300,1,0\n48,0,1\n",
        "Pompes à eau\n\nid;TIME;Status;\nA;12,5;f;\n;;;\nB;1.300;s;\nC;48;F;\n".encode("cp1252"),
        "time\tstatus\r\n12,5\tF\r\n1 300\tS\r\n48\tF".encode("utf-16"),
        "lower,upper\n12.5,12.5\n1300,\n48,48\n",
        "lower,upper\n12.5,12.5\n1300,Inf\n48,48\n",
        "time,status\n12:30,F\n1300:00:00,S\n48:00,F\n",
        "```csv\ntime,status\n12.5,F\n1300,S\n48,F\n```\n",
        "| time | status |\n|-----:|:---|\n| 12.5 | F |\n| 1300 | S |\n| 48 | F |\n",
        ROWS,
        FRAME.to_dict("records"),
        FRAME.set_index("time"),
        FRAME.convert_dtypes(),
        FRAME.astype({"status": "category"}),
        FRAME.assign(time=pd.to_timedelta(FRAME.time, "h")),
    ],
)
def test_ordinary_tables_read_alike(read, data):
    assert read(data) == EXPECTED


@pytest.mark.parametrize(
    ("data", "question", "keys"),
    [
        ("time,status\n12.5,0\n1300,1\n48,0", "Set failed = 1 if 1 marks a failure, or failed = 0", {"failed": 0}),
        ("time,status\n12.5,leak\n1300,sold\n48,F", '"leak" is not a known', {"failed": "leak", "suspended": "sold"}),
        ("time,status\n12.5,F\n1300,\n48,F", 'set suspended = ""', {"suspended": ""}),
        ("age,hours,status\n1,12.5,F\n2,1300,S\n3,48,F", "Choose with columns.time", {"columns": {"time": "hours"}}),
        ("time,Zustand\n12.5,F\n1300,S\n48,F", "columns.status", {"columns": {"status": "zustand"}}),
        ("time;status\n12,500;F\n1300;S\n48;F", "could be 12.5 or 12500", {"decimal": ","}),
        (
            "time,status\n12.5,отказ\n1300,S\n48,F".encode("cp1251"),
            "is not a known status",
            {"encoding": "cp1251", "failed": "отказ"},
        ),
        (unicodedata.normalize("NFD", "time,status\n12.5,cassé\n1300,S\n48,F"), "is not a known", {"failed": "cassé"}),
    ],
)
def test_what_is_unclear_is_asked_and_a_key_settles_it(read, data, question, keys):
    with pytest.raises(InputError, match=re.escape(question)):
        read(data)
    assert read(data, **keys) == EXPECTED


def test_a_single_column_shows_no_delimiter(read):
    assert read("time\n12,5\n48\n") == [(12.5, 12.5), (48, 48)]
    for text, ages in (("time\n1.300\n2.500\n", [1300, 2500]), ("time\n12,1\n48,0\n", [12.1, 48])):
        with pytest.raises(InputError, match='decimal = ","'):
            read(text)
        assert [age for age, _ in read(text, decimal=",")] == ages


@pytest.mark.parametrize(
    "days",
    [
        ("2020-04-03", "2020-04-13", "2020-12-01"),
        ("03/04/2020", "13/04/2020", "01/12/2020"),
        ("4/3/2020", "4/13/2020", "12/1/2020"),
        ("3-Apr-20", "13 April 2020", "1. Dez. 2020"),
    ],
)
def test_ages_from_dates(read, days):
    assert read(DATED.format(*days), as_of=dt.date(2020, 12, 31)) == [(10, 10), (30, INF)]
    assert read(DATED.format(*days), as_of="2020-12-31", time_unit="hours") == [(240, 240), (720, INF)]


def test_an_ambiguous_date_needs_the_order(read):
    text = DATED.format("03/04/2020", "05/04/2020", "01/12/2020")
    with pytest.raises(InputError, match=r"could be 3 April 2020 or 4 March 2020\. Set date_order"):
        read(text, as_of="2020-12-31")
    assert read(text, as_of="2020-12-31", date_order="dmy") == [(2, 2), (30, INF)]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("time,status\n5,F\n\n-1,S", 'line 4, column "time": -1 is impossible'),
        ("time,status\n0,F\n5,F", "a failure at age 0"),
        ("time,status,count\n5,F,1.5", 'column "count": a number of units must be whole'),
        ("time,status,entry\n5,F,6", "enters after its own end"),
        ("time (h),status,entry (days)\n50,F,1", "different units"),
        ("time,status,censored\n5,F,1", 'contradicts the column "status"'),
        ("time,status,lower,upper\n5,F,1,2", "gives ages twice"),
        ("time,remark\n5,still runs", 'If every row is a failure, set failed = "all"'),
        ("lower,upper\n5,4", "below the lower end"),
        ("lower,upper\n1:30,4", 'column "upper"'),
        ("5,F\n6,S", "has no header"),
        ("time,status\n(h),-\n5,F", "line 2 holds only units"),
        ("time,status\n5,F\ntime,status\n6,S", "line 3 repeats the header"),
        ("time,status\n5,F\n# site B\n6,S", 'line 3 begins with "# site B"'),
        ("<html><table><tr><td>time", "is a web page"),
        (b"\x1f\x8b\x08\0", "is a compressed file"),
        (b"PAR1 and no more", "damaged Parquet"),
        (DATED.format("2020-04-03", "2020-04-13", "2020-12-01"), "such as as_of ="),
        ("installed,ended\n2020-04-03,2020-04-01", "before the installation"),
        ("installed,ended\n42148,42200", "format the column as dates"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(read, data, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(data)


def test_the_account_names_what_was_read_and_what_was_not():
    reading = LifeFitSpec.read({"data": FRAME.assign(units=[1, 2, 3])}).reading
    assert reading.account == 'Read 2 failures and 1 suspension from the columns "time", "status". Not used: "units".'
    assert 'set columns.count = "units"' in reading.warnings[0]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks_and_parquet(read, tmp_path):
    assert read(workbook(tmp_path / "t.xlsx", notes=[["Read me"]], pumps=[["Pumps"], [], *ROWS])) == EXPECTED
    sheet = (old := xlwt.Workbook()).add_sheet("pumps")
    for i, j in np.ndindex(4, 2):
        sheet.write(i + 2, j + 1, ROWS[i][j])
    old.save(tmp_path / "t.xls")
    assert read(tmp_path / "t.xls") == EXPECTED
    FRAME.to_parquet(tmp_path / "t.parquet")
    assert read(tmp_path / "t.parquet") == EXPECTED


def test_a_workbooks_dates_and_hour_meters(read, tmp_path):
    dated = [["Installed", "Removed"], [dt.date(2020, 4, 3), dt.datetime(2020, 4, 13, 12)]]
    assert read(workbook(tmp_path / "t.xlsx", pumps=dated)) == [(10.5, 10.5)]
    assert read(workbook(tmp_path / "t.xlsx", pumps=[["time"], [dt.timedelta(hours=1300.5)]])) == [(1300.5, 1300.5)]


def test_two_sheets_with_data_need_a_choice(read, tmp_path):
    path = workbook(tmp_path / "t.xlsx", fans=ROWS[:2], pumps=ROWS)
    with pytest.raises(InputError, match='in the sheets "fans"'):
        read(path)
    assert read(path, sheet="Pumps") == read(path, sheet=3) == EXPECTED


@pytest.mark.parametrize(("cell", "message"), [("=A2*2", "the formula"), ("#DIV/0!", '"#DIV/0!" is not a number')])
def test_a_cell_without_a_value_does_not_pass_for_a_running_unit(read, tmp_path, cell, message):
    with pytest.raises(InputError, match=f'sheet "pumps", row 2, column "upper": {message}'):
        read(workbook(tmp_path / "t.xlsx", pumps=[["lower", "upper"], [5, cell]]))
