"""This module keeps passwords out of the user's text that a message quotes."""

import re

_IN_URL = re.compile(r"(://[^/:@\s]*:).*@")
_AS_OPTION = re.compile(r"((?:password|passwd|pwd)(?:\s*=|%3D)\s*[\"']?)[^\s&;\"']+", re.IGNORECASE)


def redact_passwords(text: str) -> str:
    """Replace with *** the password of any URL, and the value of any option such as password=."""
    return _AS_OPTION.sub(r"\1***", _IN_URL.sub(r"\1***@", text))
