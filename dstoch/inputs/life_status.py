"""This module tells failures from suspensions, by the words and flags that tables use for them."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from dstoch.core.arrays import Bools
from dstoch.core.errors import InputError
from dstoch.inputs.data_table import DataTable
from dstoch.inputs.headings import text_in_brackets

STATUS_COLUMNS = ("status", "event", "censored")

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


def _normalise(label: str) -> str:
    """Return a status without the differences that do not matter: 1 is 1.0, and In Service is in-service."""
    text = label.casefold()
    if re.fullmatch(r"-?\d+[.,]?0*", text):
        return re.sub(r"[.,]0*$", "", text)
    return re.sub(r"[\s_-]+(?=\D)|\.$", "", text)


def _words(table: DataTable, column: str) -> set[str]:
    return set(map(_normalise, table.factorise(column)[0]))


def means_running(text: str) -> bool:
    """Say whether text is one of the usual words for a unit that has not failed."""
    return _normalise(text) in _SUSPENDED


def is_description(table: DataTable, column: str) -> bool:
    """Say whether a column such as "Failure" tells what happened, in words of which none is a status."""
    return not _words(table, column) & (_FAILED | _SUSPENDED | _YES | _NO)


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
        if (differs := flags != other).any():
            heading = table.headings[columns[0]]
            fix = f'Correct it, or choose with columns.{columns[0]} = "{heading}".'
            raise table.error_at(int(differs.argmax()), name, f'it contradicts the column "{heading}". {fix}')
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
        return (
            f'"{label}" could mean a failure or a suspension, since programs differ. '
            f"Set failed = {yes} if {yes} marks a failure, or failed = {no} if {no} does."
        )
    hint = ""
    if word in _FAILED_IN_INTERVAL:
        hint = " For a failure at an unknown age, use the columns lower and upper."
    elif word.isdigit():
        hint = " If it counts units, give failures and suspensions rows of their own, with a count."
    return (
        f'"{label[:40]}" is not a known status. Write F for a failure or S for a suspension, '
        f'or list the words: failed = ["..."], suspended = ["..."].{hint}'
    )
