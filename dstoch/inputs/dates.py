"""This module parses dates and clock times in the many ways that tables write them."""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

Order = Literal["dmy", "mdy", "ymd"]

ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")
EPOCH = dt.datetime(1970, 1, 1)

_DAY = 86400.0
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), _DAY),
    **dict.fromkeys(("wk", "week"), 7 * _DAY),
    **dict.fromkeys(("mo", "month"), 365.25 * _DAY / 12),
    **dict.fromkeys(("a", "y", "yr", "year"), 365.25 * _DAY),
}
# English, German, Dutch, French, Spanish and Italian, without accents. A month may be cut to three letters or more.
_MONTHS = (
    "january januar januari janvier enero gennaio",
    "february februar februari fevrier febrero febbraio",
    "march marz mrz maart mrt mars marzo",
    "april avril abril aprile",
    "may mai mei mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august augustus aout agosto",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
)
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[ ,]+)(?P<hour>\d{1,6}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+](?:[01]\d|2[0-3])(?::?[0-5]\d)?)?$",
    re.ASCII,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?", re.ASCII)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)", re.ASCII)


def seconds_in(time_unit: str) -> float | None:
    """Return the length of a unit such as "hours", if it is a unit of the calendar. A year has 365.25 days."""
    name = time_unit.strip().casefold()
    return _SECONDS.get(name) or (_SECONDS.get(name.removesuffix("s")) if len(name) > 2 else None)


def is_clock(cell: object) -> bool:
    """Say whether a cell holds a time without a date."""
    return isinstance(cell, dt.time | dt.timedelta) or (isinstance(cell, str) and bool(_CLOCK.match(cell.casefold())))


def parse_by_order(cell: object) -> dict[Order, dt.datetime]:
    """Return a cell's date under each order of day, month and year that it allows. A bare time is on `EPOCH`."""
    if isinstance(cell, str):
        return _parse_text(cell)
    if isinstance(cell, dt.timedelta):
        cell = EPOCH + cell
    elif isinstance(cell, dt.time):
        cell = dt.datetime.combine(EPOCH, cell)
    elif isinstance(cell, dt.date) and not isinstance(cell, dt.datetime):
        cell = dt.datetime.combine(cell, dt.time())
    return dict.fromkeys(ORDERS, cell) if isinstance(cell, dt.datetime) else {}


def find_swapped_date(column: Iterable[object], table: Iterable[Iterable[object]]) -> int | None:
    """Return the first row of a column that shows that a spreadsheet has swapped a table's days and months.

    A spreadsheet that expects the other order makes wrong dates of those with a day up to 12, and leaves the rest as
    text.
    """
    columns = [cells for cells in table if isinstance(cells, list)]
    converted = {cell for cells in columns for cell in cells if isinstance(cell, dt.date) and cell == cell}
    days = {date.day for date in converted}
    if len(converted) < 4 or len(days) < 2 or max(days) > 12:
        return None

    def larger_field(cell: object) -> int | None:
        found = _NUMERIC.match(cell) if isinstance(cell, str) and parse_by_order(cell) else None
        return max(int(found[1]), int(found[3])) if found and len(found[1]) < 4 else None

    if any((field := larger_field(cell)) and field <= 12 for cells in columns for cell in cells):
        return None
    return next((row for row, cell in enumerate(column) if larger_field(cell)), None)


def _parse_text(cell: str) -> dict[Order, dt.datetime]:
    """Parse a date, a time or both from text, under each order of day, month and year that it allows."""
    text, since_midnight, zone = cell.casefold(), dt.timedelta(), None
    if clock := _CLOCK.search(text):
        text, hour = text[: clock.start()], int(clock["hour"])
        if (clock["half"] and hour > 12) or (text and hour > 24):  # a time alone may be a duration, such as 1250:30
            return {}
        if clock["half"]:
            hour = hour % 12 + (12 if clock["half"] == "p" else 0)
        seconds = float((clock["second"] or "0").replace(",", "."))
        since_midnight = dt.timedelta(hours=hour, minutes=int(clock["minute"]), seconds=seconds)
        if clock["zone"]:
            digits = re.sub(r"\D", "", clock["zone"]).ljust(4, "0")
            offset = dt.timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
            zone = dt.timezone(-offset if "-" in clock["zone"] else offset)
    found = {}
    fields = dict.fromkeys(ORDERS, ("1970", "1", "1")) if clock and not text else _split_date(text)
    for order, (year, month, day) in fields.items():
        if len(year) in (2, 4) and len(month) <= 2 and len(day) <= 2:
            century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as in POSIX
            try:
                found[order] = dt.datetime(century + int(year), int(month), int(day), tzinfo=zone) + since_midnight
            except (ValueError, OverflowError):
                continue
    return found


def _split_date(text: str) -> dict[Order, tuple[str, str, str]]:
    """Return the year, month and day of a date under each order."""
    if compact := _COMPACT.fullmatch(text):
        return dict.fromkeys(ORDERS, (compact[1], compact[2], compact[3]))
    if numeric := _NUMERIC.fullmatch(text):
        first, _, second, third = numeric.groups()
        if len(first) == 4:
            return dict.fromkeys(ORDERS, (first, second, third))
        return {"dmy": (third, second, first), "mdy": (third, first, second), "ymd": (first, second, third)}
    plain = "".join(c for c in unicodedata.normalize("NFD", _WEEKDAY.sub("", text)) if not unicodedata.combining(c))
    parts = re.findall(r"[0-9]+|[^\W0-9]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b| (of|de)\b", "", plain))
    words, digits = [part for part in parts if part.isalpha()], [p for p in parts if p.isascii() and p.isdigit()]
    if (len(parts), len(words), len(digits)) != (3, 1, 2) or len(words[0]) < 3:
        return {}
    months = [i for i, names in enumerate(_MONTHS, 1) if any(name.startswith(words[0]) for name in names.split())]
    day, year = reversed(digits) if len(digits[0]) == 4 else digits
    return dict.fromkeys(ORDERS, (year, str(months[0]), day)) if len(months) == 1 else {}


def to_utc(moment: dt.datetime) -> dt.datetime:
    """Return a time that has a zone as a plain time in UTC. One without a zone stays as it is."""
    return moment.astimezone(dt.UTC).replace(tzinfo=None) if moment.tzinfo else moment
