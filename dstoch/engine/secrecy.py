"""Keep passwords and keys out of stores, logs, job scripts and tasks."""

import os
import re

MASK = "***"

_SECRET_NAME = re.compile(r"(?i)(?:pass(?:word|wd)|(?<![a-z])pwd|secret|token|(?:api|access|account|master|sas)_?key)$")
_IN_TEXT = re.compile(
    r"(?i)(://[^\s:/@]*:)\S+(?=@)"  # user:password@host
    r"|((?<![a-z])(?:password|passwd|pwd|sig|signature|token|secret)(?:=|%3D))(?:\{[^}]*\}|'[^']*'|[^\s&;\"']+)"
)
_SHORTEST = 8  # a shorter value would mask ordinary words


def is_secret_name(name: object) -> bool:
    """Say whether a key or an environment variable is, by its name, one that holds a secret."""
    return name not in ("PWD", "OLDPWD") and bool(_SECRET_NAME.search(str(name).replace("-", "_")))


def without_passwords(text: str) -> str:
    """Mask the passwords in addresses and connection strings."""
    return _IN_TEXT.sub(lambda found: (found[1] or found[2]) + MASK, text)


def masked(text: str) -> str:
    """Mask the passwords in another program's words, and the value of every secret in the environment."""
    for name, value in os.environ.items():
        if len(value) >= _SHORTEST and is_secret_name(name):
            text = text.replace(value, MASK)
    return without_passwords(text)
