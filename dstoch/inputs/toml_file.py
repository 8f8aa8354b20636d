"""This module reads a user's TOML file."""

import re
import tomllib
from pathlib import Path
from typing import Any

from dstoch.core.errors import InputError
from dstoch.inputs.passwords import redact_passwords
from dstoch.inputs.text import read_text

MAX_MEGABYTES = 10


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file. A syntax error is an InputError that quotes the line."""
    text = read_text(path, max_megabytes=MAX_MEGABYTES)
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
