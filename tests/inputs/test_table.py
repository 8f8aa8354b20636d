import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dstoch import InputError
from dstoch.inputs.table import read_table

EXPECTED = [[6, 1200.5], [0.27, 2.1]]
PLAIN = "time,corroded\n6,0.27\n1200.5,2.1\n"


@pytest.fixture
def read(tmp_path):
    def read(source, **options):
        if isinstance(source, str | bytes):
            (tmp_path / "t.csv").write_bytes(source if isinstance(source, bytes) else source.encode())
            source = "t.csv"
        table = read_table(source, ["time", "corroded"], folder=tmp_path, **options)
        return [table.numbers("time", low=0).tolist(), table.numbers("corroded", high=100, units="%").tolist()]

    return read


@pytest.mark.parametrize(
    "source",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        "Écluse\ntime,corroded\n6,0.27\n1200.5,2.1".encode("cp1252"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        "sep=;\ntime;corroded\n6;0,27\n1.200,5;2,1\n",
        "time;corroded;\n6;0,27 %;\n1\u00a0200,5;2,1 %;\n;;\n",
        'time,corroded\n6,0.27%\n"1,200.5",2.1%\n',
        'time,corroded\n6,"0,27"\n"1200,5","2,1"\n',
        'Gates: time and corroded area\n\n Corroded ,note,TIME\n\n.27,"a, ""b""\nc",6e0\n2.10,,+1200.5\n',
        {"Time": np.array(EXPECTED[0]), "corroded": EXPECTED[1]},
        [{"time": 6, "corroded": 0.27}, {"time": 1200.5, "corroded": "2.1"}],
        pd.DataFrame({"time": EXPECTED[0], "corroded": EXPECTED[1], "other": ["a", None]}, index=[7, 3]),
    ],
)
def test_ordinary_ways_of_saving_read_alike(read, source):
    assert read(source) == EXPECTED


def test_columns_can_have_other_names(read):
    assert read("Age (years),corroded\n6,1", names={"time": "age (years)"}) == [[6], [1]]


def test_an_ambiguous_number_needs_the_decimal_key(read):
    text = "time;corroded\n1,234;5\n"
    with pytest.raises(InputError, match=r'line 2, column "time": "1,234" could be 1.234 or 1234. Set decimal'):
        read(text)
    assert read(text, decimal=",")[0] == [1.234]
    assert read(text, decimal=".")[0] == [1234]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("", "t.csv is empty"),
        ("time,corroded\n", "no rows of data"),
        ("time,rust\n6,1\n", 'no column "corroded"; its columns are "time", "rust"'),
        ("time,corroded,Time\n6,1,7\n", '2 columns called "time"'),
        ("time,corroded\n6,1\n\n8,\n", 'line 4, column "corroded": the cell is empty'),
        ("time,corroded\n6,0,27\n", "line 2 has more cells than the header"),
        ("time,corroded\n6,nan\n", '"nan" is not a number'),
        ("time,corroded\n1e999,1\n", '"1e999" is not a number'),
        ("time,corroded\n10²,1\n", '"10²" is not a number'),
        ("time,corroded\n6%,1\n", '"6%" is not a number'),
        ("time;corroded\n6.5;0,27\n", '"0,27" is not a number with the table\'s decimal mark "."'),
        ("time,corroded\n-6,1\n", "-6 is impossible, because it is below 0"),
        ("time,corroded\n6,101\n", "101 is impossible, because it is above 100"),
        ("gate,time,corroded\nA,6,1\nTotal,6,1\n", 'line 3 begins with "Total"'),
        ('time,corroded,note\n6,1,"open\n8,2,x\n', "unmatched quotation mark"),
        ('time,corroded,note\n6,1,x\n8,2,"\n10,3,"\n12,4,y', "swallows the rows up to line 4"),
        ("time corroded depth\n8    4\n", "line 2 has too few cells"),
        ("gate,time,corroded\nA,6,1\nTotal (all),6,1\n", 'begins with "Total (all)"'),
        ("time (years),corroded (%)\n6,1", 'its columns are "time (years)", "corroded (%)"'),
        ({"time": [1, 2], "corroded": np.ma.array([1, 99.0], mask=[0, 1])}, "the cell is empty"),
        (b"PK\x03\x04...", "is a workbook"),
        ({"time": [1, 2], "corroded": [1]}, "differ in length"),
        ({"time": [1, 2], "corroded": [1, np.nan]}, 'row 2, column "corroded": the cell is empty'),
        ({"time": [True], "corroded": [1]}, '"True" is not a number'),
        (pd.DataFrame({"time": pd.to_datetime(["2020-01-01"]), "corroded": [1]}), "plain numbers"),
        (7, "must be the path of a CSV file"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(read, source, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(source)


@given(body=st.binary(max_size=60) | st.text('0123456789.,;e-% "\n\t', max_size=40).map(str.encode))
def test_any_bytes_give_numbers_or_a_refusal(read, body):
    try:
        time, corroded = read(b"time,corroded\n" + body)
    except InputError:
        return
    assert len(time) == len(corroded) > 0
    assert np.isfinite([time, corroded]).all()
