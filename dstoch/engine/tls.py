"""This module keeps one broken TLS connection from breaking the others of its thread.

Newer Pythons leave a broken pipe in OpenSSL's queue of errors, where every later read finds it (CPython bug 148594).
Dask has all its connections in one thread, so a worker that left would take the scheduler with it.
"""

import ssl
from contextlib import suppress

from tornado.iostream import SSLIOStream

_close_socket = SSLIOStream.close_fd
_spare_context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def isolate_broken_connections() -> None:
    """Make Tornado clear OpenSSL's queue of errors whenever a stream closes, which it does on any error."""
    SSLIOStream.close_fd = _close_and_clear_errors  # type: ignore[method-assign, assignment]


def _close_and_clear_errors(stream: SSLIOStream) -> None:
    with suppress(ssl.SSLError):
        _spare_context.set_ciphers("no such cipher")  # Python cannot empty the queue directly, but this failure does
    _close_socket(stream)
