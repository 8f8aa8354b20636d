"""This module reads a user's text or TOML file, in whatever encoding their editor or spreadsheet saved it."""

import re
import tomllib
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE, BOM_UTF32_BE, BOM_UTF32_LE
from pathlib import Path
from typing import Any

from dstoch.core.errors import InputError, suggest
from dstoch.inputs.redaction import redact_passwords

# The byte-order marks. Those of UTF-32 come first, because one of them begins with a UTF-16 mark.
_MARKS = {"utf-32": (BOM_UTF32_LE, BOM_UTF32_BE), "utf-16": (BOM_UTF16_LE, BOM_UTF16_BE), "utf-8": (BOM_UTF8,)}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"PAR1": "a Parquet file",
    b"\x1f\x8b": "a compressed file",
    b"%PDF-": "a PDF document",
}


def read_text(path: Path, *, max_megabytes: int = 10) -> str:
    return decode_text(read_bytes(path, max_megabytes=max_megabytes), path)


def read_bytes(path: Path, *, max_megabytes: int) -> bytes:
    """Read a file. One that is missing, unreadable or too large is an InputError."""
    try:
        with path.open("rb") as file:
            content = file.read(max_megabytes * 10**6 + 1)
    except FileNotFoundError:
        neighbours = [other.name for other in path.parent.glob("*")]  # none if the folder is missing too
        advice = suggest(path.name, neighbours, otherwise="Check the name and the folder.")
        raise InputError(f"There is no file {path}. {advice}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if len(content) > max_megabytes * 10**6:
        raise InputError(f"{path} is larger than the limit of {max_megabytes} MB.")
    return content


def decode_text(content: bytes, path: Path, encoding: str | None = None) -> str:
    """Return the text, with \\n for every kind of line end. `encoding` is for a file that does not show its own."""
    for mark, what in _NOT_TEXT.items():
        if content.startswith(mark):
            raise InputError(f"{path} is {what}, not text. Save a table as CSV.")
    text = _decode(content, encoding)
    if text is None or "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1 if text else 0
        where = f" Line {line} holds a NUL character, so the file may be damaged." if line else ""
        raise InputError(f"{path} is not readable text. Save it as UTF-8.{where}")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(content: bytes, code_page: str | None) -> str | None:
    """Decode by the byte-order mark, or as UTF-16, UTF-8 or else the code page. Return None for broken Unicode."""
    encoding = next((name for name, marks in _MARKS.items() if content.startswith(marks)), None)
    # UTF-16 has a zero beside every digit and delimiter, always on the same side. A stray zero is no sign of it.
    head = content[:2000]
    lead = head[::2].count(0) - head[1::2].count(0)
    if encoding is None and abs(lead) > max(2, len(head) // 16):
        encoding = "utf-16-be" if lead > 0 else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and punctuation, so a wrong guess can garble a label but not a number.
        return None if encoding else content.decode(code_page or "cp1252", errors="replace")


def check_encoding(name: str) -> str:
    """Return the name of an encoding, or refuse it if Python does not know it."""
    try:
        b"0".decode(name, errors="replace")
    except (LookupError, ValueError):
        raise InputError(f'"{name}" is not a known encoding. Examples: "cp1250", "cp1251", "shift-jis".') from None
    return name


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file. A syntax error is an InputError that quotes the line."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        problem = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)
        raise InputError(f"{path.name} is not valid TOML: {problem}.{_quote_line(text, problem)}") from None


def _quote_line(text: str, problem: str) -> str:
    """Return the line that the parser's message names, with a hint for common slips."""
    if not (place := re.search(r"at line (\d+)", problem)):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    hint = ""
    if re.search("[“”‘’]", line):
        hint = '\nUse straight quotes (").'
    elif "\u00a0" in line:
        hint = "\nThe line has a no-break space. Use a plain one."
    elif "\\" in line:
        hint = "\nWrite a Windows path with forward slashes, or in single quotes."
    return f"\n    {redact_passwords(line.strip())[:160]}{hint}"
