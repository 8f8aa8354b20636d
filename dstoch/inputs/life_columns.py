"""This module identifies the columns of a table of life data, and tells its failures from its suspensions.

A column is known by its heading and by what it holds, and a status by the words and flags that tables use for it.
"""

import datetime as dt
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from dstoch.core.arrays import Bools
from dstoch.core.errors import InputError
from dstoch.inputs import dates
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.headings import column_key, missing_column_error, text_in_brackets

_ALIASES = {
    "time": "times age life lifetime duration ttf timetofailure failuretime survivaltime timetoevent timeinservice "
    "stateendtime hours operatinghours runninghours runhours runtime operatingtime days weeks months years cycles "
    "miles mileage km kilometres kilometers distance hrs runhrs runninghrs operatinghrs hoursrun servicehours "
    "hourstofailure daystofailure cyclestofailure hoursinservice daysinservice monthsinservice yearsinservice",
    "status": "state statefors fors fs censoringindicator censoring censor cens outcome",
    "censored": "iscensored rightcensored suspended issuspended suspension survived",
    "event": "failed isfailed hasfailed failure isfailure fail observed eventobserved",
    "count": "counts quantity qty frequency freq numberinstate numberofunits noofunits",
    "lower": "lowerbound lowerlimit left lastinspected intervalstart",
    "upper": "upperbound upperlimit right intervalend",
    "entry": "entryage entrytime ageatentry truncation lefttruncation",
    "installed": "installdate installationdate installation dateinstalled installedon installedat commissioned "
    "commissioningdate inservicedate startdate installeddate dateofinstallation",
    "ended": "enddate removed removaldate dateremoved removedon removeddate dateofremoval",
    "failed_on": "failedon failuredate datefailed dateoffailure failedat faildate faileddate",
}
ALIASES = {name: tuple(words.split()) for name, words in _ALIASES.items()}
DATE_COLUMNS = ["installed", "ended"]
STATUS_COLUMNS = ("status", "event", "censored")

_ZEROS = re.compile(r"0[-0./: ]*")
_SUSPENDED_AGE = re.compile(r"[>≥]=? ?(\d.*)|(\d.*?) ?\+")
_FAILED = frozenset(
    "f failed failure failures fail fails broken dead died event exact uncensored notcensored "  # noqa: SIM905
    "faulty defective breakdown ausfall ausgefallen defekt defect gefaald".split()
)
_SUSPENDED = frozenset(
    "s suspended suspension suspensions susp c censored rightcensored rc running working operating "  # noqa: SIM905
    "operational survived survivor alive active inservice stillrunning ok unfailed notfailed nofailure intakt "
    "inuse inoperation stillinservice runout pass passed".split()
)
_FAILED_IN_INTERVAL = frozenset(("interval", "intervalcensored", "left", "leftcensored"))
_YES = frozenset(("1", "true", "yes", "y", "t", "wahr", "ja"))
_NO = frozenset(("0", "false", "no", "n", "falsch", "nein"))


def correct_columns(table: DataTable, named: Collection[str]) -> DataTable:
    """Correct the columns that were misidentified by their headings alone. Those that the user `named` stay."""
    guessed = table.columns.keys() - named
    if "count" in guessed and "freq" in column_key(heading := table.headings["count"]) and text_in_brackets(heading):
        table = table.drop("count")  # Frequency (Hz)
    if "event" in guessed:
        if "installed" in table.columns and "failed_on" not in table.columns and table.holds_datetimes("event"):
            table = table.rename("event", "failed_on")
        elif "status" in table.columns and not _words(table, "event") & (_FAILED | _SUSPENDED | _YES | _NO):
            table = table.drop("event")  # a column such as "Failure" that tells what happened, and is no status
    if "failed_on" in table.columns and "ended" not in table.columns:
        table = table.rename("failed_on", "ended")
    if "time" in table.columns and not table.columns.keys() & STATUS_COLUMNS:
        table = _with_status_from_ages(table)
    return _with_blank_ends(table) if "installed" in table.columns else table


def _with_status_from_ages(table: DataTable) -> DataTable:
    """Add a status column if some ages are written as suspensions, such as 5000+ or >5000."""
    cells = table.columns["time"]
    if not isinstance(cells, list):
        return table
    marked = [_SUSPENDED_AGE.fullmatch(cell) if isinstance(cell, str) else None for cell in cells]
    if not any(marked):
        return table
    ages = [found[1] or found[2] if found else cell for found, cell in zip(marked, cells, strict=True)]
    columns = {**table.columns, "time": ages, "status": ["S" if found else "F" for found in marked]}
    return replace(table, columns=columns, headings={**table.headings, "status": table.headings["time"]})


def _with_blank_ends(table: DataTable) -> DataTable:
    """Empty the cells that say that a unit has not ended, such as 0000-00-00 and "in service"."""
    zeros = not table.holds_durations("installed")  # else 0:00 is midnight

    @cache
    def is_blank(text: str) -> bool:
        return _normalise(text) in _SUSPENDED or (zeros and bool(_ZEROS.fullmatch(text)))

    def blanked(cell: object) -> object:
        is_zero = zeros and isinstance(cell, dt.time | int | float) and cell in (0, dt.time())
        return "" if is_zero or (isinstance(cell, str) and is_blank(cell)) else cell

    ends = {name: list(map(blanked, table.columns[name])) for name in table.columns.keys() & {"ended", "failed_on"}}
    return replace(table, columns={**table.columns, **ends})


def choose_age_columns(table: DataTable, named: Collection[str], *, prefer_dates: bool) -> list[str]:
    """Return the columns that give the ages: a time, the ends of an interval, or two dates."""
    layouts = [["time"], ["lower", "upper"], DATE_COLUMNS]
    named = {"ended" if name == "failed_on" else name for name in named}
    chosen = [layout for layout in layouts if set(layout) & named]
    present = chosen or [layout for layout in layouts if set(layout) <= set(table.columns)]
    if prefer_dates and not chosen and DATE_COLUMNS in present:
        return DATE_COLUMNS
    header = [*table.headings.values(), *table.ignored]
    if layouts[:2] == present[:2] or len(chosen) > 1:
        first, second = (" and ".join(f'"{table.headings.get(name, name)}"' for name in one) for one in present[:2])
        fix = f'Choose by naming only one in columns, such as columns.time = "{table.headings.get("time", "...")}".'
        raise InputError(f"{table.source} gives ages twice, in {first} and in {second}. {fix}")
    candidates = present or [layout for layout in layouts if set(layout) & set(table.columns)] or layouts
    for name in candidates[0]:
        if name not in table.columns:
            raise missing_column_error(table.source, name, header, name)
    if candidates[0] == ["time"] and not chosen:
        _check_that_times_are_ages(table, header)
    return candidates[0]


def _check_that_times_are_ages(table: DataTable, header: list[str]) -> None:
    """Refuse a column "time" that may be one end of an interval, or the time of day."""
    time = table.headings["time"]
    if half := {"lower", "upper"} & set(table.columns):
        end = table.headings[half.pop()]
        fix = f'If they are, name both ends with columns.lower and columns.upper. If not, set columns.time = "{time}".'
        raise InputError(f'{table.source} has "{end}" beside "{time}", so its rows may be intervals. {fix}')
    if not table.holds_durations("time"):
        return
    cells = table.columns["time"]
    dated = table.columns.keys() & DATE_COLUMNS or re.search("date|datum", " ".join(header).casefold())
    am_or_pm = any(isinstance(cell, str) and re.search(r"[ap]\.?m", cell.casefold()) for cell in cells)
    if am_or_pm or (dated and column_key(time) == "time" and all(map(_within_a_day, cells))):
        fix = 'Name the ages with columns.time = "...", or the dates with columns.installed and columns.ended.'
        raise InputError(f'In {table.source}, "{time}" seems to be the time of day, and not an age. {fix}')


def _within_a_day(cell: object) -> bool:
    parsed = dates.parse_by_order(cell).values()
    return not isinstance(cell, dt.timedelta) and all(value.date() == dates.EPOCH.date() for value in parsed)


def _normalise(label: str) -> str:
    """Return a status without the differences that do not matter: 1 is 1.0, and In Service is in-service."""
    text = label.casefold()
    if re.fullmatch(r"-?\d+[.,]?0*", text):
        return re.sub(r"[.,]0*$", "", text)
    return re.sub(r"[\s_-]+(?=\D)|\.$", "", text)


def _words(table: DataTable, column: str) -> set[str]:
    return set(map(_normalise, table.factorise(column)[0]))


def failure_flags(
    table: DataTable, failed: Sequence[str] | None, suspended: Sequence[str] | None, named: Collection[str]
) -> Bools | None:
    """Return which rows are failures, or None if no column says. `failed` and `suspended` are the user's own words."""
    present = [name for name in STATUS_COLUMNS if name in table.columns]
    columns = [name for name in present if name in named] or present
    everything = failed is not None and list(map(_normalise, failed)) == ["all"]
    if not columns:
        if suspended is not None or (failed is not None and not everything):
            raise InputError(f'{table.source} has no column "status" for those words. Name it: columns.status = "...".')
        return None
    if everything:
        heading = table.headings[columns[0]]
        raise InputError(f'failed = "all" is for a table without a status, but this one has "{heading}". Remove it.')
    if failed is not None or suspended is not None:
        columns = columns[:1]
    elif len(columns) > 1 and columns[0] == "status" and _words(table, "status") <= _YES | _NO:
        columns = columns[1:]  # 0 and 1 are ambiguous under "status", but not under "event" or "censored"
    flags, *others = (_read_flags(table, name, failed, suspended) for name in columns)
    for name, other in zip(columns[1:], others, strict=True):
        heading = table.headings[columns[0]]
        fix = f'Correct it, or choose with columns.{columns[0]} = "{heading}".'
        table.refuse_first(flags != other, name, f'it contradicts the column "{heading}". {fix}')
    return flags


def _read_flags(table: DataTable, column: str, failed: Sequence[str] | None, suspended: Sequence[str] | None) -> Bools:
    """Return which rows one status column marks as failures. The user's own words overrule the usual ones."""
    labels, codes = table.factorise(column)
    words = [_normalise(label) for label in labels]
    meanings = _usual_meanings(table, column, words)
    given = {_normalise(word): True for word in failed or ()}
    if both := given.keys() & map(_normalise, suspended or ()):
        raise InputError(f'"{min(both)}" is in both failed and suspended. Keep it in one.')
    given |= {_normalise(word): False for word in suspended or ()}
    if any(word.isdigit() and fails for word, fails in given.items()):  # with failed = 2, a 1 is something else
        meanings = {word: fails for word, fails in meanings.items() if not (fails and word.isdigit())}
    flag = set(words) <= _YES | _NO | {""}
    for these, those in ((_YES, _NO), (_NO, _YES)):  # failed = 1 says what true, 0 and false mean too
        for word in these & given.keys():
            meanings |= dict.fromkeys(these, given[word])
            if flag or given[word]:  # among the codes of failure modes, suspended = 1 does not make 0 a failure
                meanings |= dict.fromkeys(those, not given[word])
    meanings |= given
    if len(words) == 2 and (failed is None) != (suspended is None) and len(known := given.keys() & words) == 1:
        other = next(word for word in words if word not in known)
        if other:  # the user named one of two words, so the other is its opposite unless it has a usual meaning
            meanings.setdefault(other, failed is None)
    flags = np.zeros(len(codes), bool)
    for code, word in enumerate(words):
        if word not in meanings:
            raise table.error_at(int((codes == code).argmax()), column, _explain_unknown(labels[code], word, flag=flag))
        if meanings[word]:
            flags |= codes == code
    return flags


def _usual_meanings(table: DataTable, column: str, words: Sequence[str]) -> dict[str, bool]:
    """Map each usual status word to whether it means a failure, given the column's heading and its other words."""
    meanings = dict.fromkeys(_FAILED, True) | dict.fromkeys(_SUSPENDED, False)
    if "upper" in table.columns:
        meanings |= dict.fromkeys(_FAILED_IN_INTERVAL, True) | {"right": False}
    if "c" in words and ({"s", "p", "pm"} & set(words) or len(words) == 1):
        del meanings["c"]  # beside S for suspended or P for preventive, C may be complete or corrective
    if column != "status":
        meanings |= dict.fromkeys(_YES, column == "event") | dict.fromkeys(_NO, column != "event")
        if "t" in words:
            meanings["f"] = column != "event"  # false, as databases write it
        elif words == ["f"] and column == "event":
            del meanings["f"]
    elif "t" in words:
        del meanings["f"]
    # A heading may have a legend, as in "Status (1 = failed)".
    legend = re.findall(r"\b([01]) ?[=:] ?([^\W\d]+(?: [^\W\d]+)*)", text_in_brackets(table.headings[column]))
    from_legend = {code: meanings[_normalise(text)] for code, text in legend if _normalise(text) in meanings}
    if set(words) <= {"0", "1"}:
        meanings |= {str(1 - int(code)): not fails for code, fails in from_legend.items()}
    return meanings | from_legend


def _explain_unknown(label: str, word: str, *, flag: bool) -> str:
    """Say why a status cannot be read, and how to fix that. `flag` means that the column holds only yes and no."""
    if not word:
        return 'the cell is empty. Write F for a failure or S for a suspension, or set suspended = "".'
    if flag:
        yes, no = ("1", "0") if word.isdigit() else ('"true"', '"false"')
        fix = f"Set failed = {yes} if {yes} marks a failure, or failed = {no} if {no} does."
        return f'"{label}" could mean a failure or a suspension, since programs differ. {fix}'
    fix = 'Write F for a failure or S for a suspension, or list the words: failed = ["..."], suspended = ["..."].'
    if word in _FAILED_IN_INTERVAL:
        fix += " For a failure at an unknown age, use the columns lower and upper."
    elif word.isdigit():
        fix += " If it counts units, give failures and suspensions rows of their own, with a count."
    return f'"{label[:40]}" is not a known status. {fix}'
