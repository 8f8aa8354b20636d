"""Keep passwords out of any text of a user's that a message quotes."""

import re

_IN_URL = re.compile(r"(://[^/:@\s]*:).*@")
_AS_OPTION = re.compile(r"((?:password|passwd|pwd)(?:\s*=|%3D)\s*[\"']?)[^\s&;\"']+", re.IGNORECASE)


def redact_passwords(text: str) -> str:
    return _AS_OPTION.sub(r"\1***", _IN_URL.sub(r"\1***@", text))
