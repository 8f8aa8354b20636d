"""This module redacts passwords and keys, to keep them out of stores, logs, job scripts and tasks."""

import os
import re

MASK = "***"
_IN_URL = re.compile(r"(://[^/:@\s]*:).*@")
_AS_OPTION = re.compile(r"((?:password|passwd|pwd)(?:\s*=|%3D)\s*[\"']?)[^\s&;\"']+", re.IGNORECASE)
_SECRET_NAME = re.compile(r"(?i)(?:pass(?:word|wd)|(?<![a-z])pwd|secret|token|(?:api|access|account|master|sas)_?key)$")
_SIGNED = re.compile(r"(?i)((?<![a-z])(?:sig|signature|token|secret)(?:=|%3D))(?:\{[^}]*\}|'[^']*'|[^\s&;\"']+)")
_MIN_SECRET_LENGTH = 8  # a shorter value would mask ordinary words

_declared: set[str] = set()


def is_secret_name(name: object) -> bool:
    """Return whether the name of a key or an environment variable suggests that it holds a secret."""
    return name not in ("PWD", "OLDPWD") and bool(_SECRET_NAME.search(str(name).replace("-", "_")))


def read_secret_variable(name: str) -> str:
    """Return an environment variable, and have `redact` mask its value from then on, whatever its name."""
    _declared.add(name)
    return os.environ[name]


def redact_passwords(text: str) -> str:
    """Replace with *** the password of any URL, and the value of any option such as password=."""
    return _AS_OPTION.sub(r"\1***", _IN_URL.sub(r"\1***@", text))


def redact_addresses(text: str) -> str:
    """Mask the passwords, tokens and signatures in addresses and connection strings."""
    return _SIGNED.sub(rf"\1{MASK}", redact_passwords(text))


def redact(text: str) -> str:
    """Mask the passwords in any text, such as another program's output, and every secret of the environment."""
    for name, value in os.environ.items():
        if len(value) >= _MIN_SECRET_LENGTH and (is_secret_name(name) or name in _declared):
            text = text.replace(value, MASK)
    return redact_addresses(text)
