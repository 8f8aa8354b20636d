"""Keep passwords and keys out of stores, logs, job scripts and tasks."""

import os
import re

from dstoch.inputs.passwords import redact_passwords

MASK = "***"

_SECRET_NAME = re.compile(r"(?i)(?:pass(?:word|wd)|(?<![a-z])pwd|secret|token|(?:api|access|account|master|sas)_?key)$")
_SIGNED = re.compile(r"(?i)((?<![a-z])(?:sig|signature|token|secret)(?:=|%3D))(?:\{[^}]*\}|'[^']*'|[^\s&;\"']+)")
_SHORTEST = 8  # a shorter value would mask ordinary words

_declared: set[str] = set()


def is_secret_name(name: object) -> bool:
    """Say whether a key or an environment variable is, by its name, one that holds a secret."""
    return name not in ("PWD", "OLDPWD") and bool(_SECRET_NAME.search(str(name).replace("-", "_")))


def read_secret_variable(name: str) -> str:
    """Return an environment variable, and from now on mask its value, whatever its name."""
    _declared.add(name)
    return os.environ[name]


def redact_addresses(text: str) -> str:
    """Mask the passwords, tokens and signatures in addresses and connection strings."""
    return _SIGNED.sub(rf"\1{MASK}", redact_passwords(text))


def redact(text: str) -> str:
    """Mask the passwords in another program's words, and the value of every secret in the environment."""
    for name, value in os.environ.items():
        if len(value) >= _SHORTEST and (is_secret_name(name) or name in _declared):
            text = text.replace(value, MASK)
    return redact_addresses(text)
