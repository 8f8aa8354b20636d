"""Find the files that a user's model opens when it is called. A submitted run takes no copy of those along."""

import functools
import inspect
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dstoch.core.errors import some_of
from dstoch.steps.models.python import Python

_SYSTEM = ("/proc/", "/sys/", "/dev/", "/usr/", "/etc/")
_INSTALLED = tuple(f"{folder}{os.sep}" for folder in (sys.prefix, sys.base_prefix, Path(__file__).parents[1]))
_watch = threading.local()


@contextmanager
def warn_of_opened_files(warn: Callable[[str], object]) -> Iterator[None]:
    """Warn of the files that Python models open inside this context.

    Load the pipeline in it. That calls each model for the first time, so even a file that is read only once is seen.
    """
    _install_audit_hook()
    _watch.opened = opened = set[str]()
    try:
        yield
    finally:
        _watch.opened = None
    if files := sorted(filter(_is_users_own, opened)):
        warn(
            f"A Python model reads {some_of(files)} when it is called. That is not captured: every worker must see "
            "it, and an edit would change the run. Read it at the top of the function's file."
        )


def _is_users_own(path: str) -> bool:
    file = Path(path)
    installed = path.startswith(_SYSTEM + _INSTALLED) or "site-packages" in file.parts
    return not installed and file.suffix not in (".pyc", ".nbi", ".nbc") and file.is_file()


@functools.cache
def _install_audit_hook() -> None:
    """Record the files that `Python.simulate` reads. A hook cannot be removed, so it is installed only once."""

    def record_open(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := getattr(_watch, "opened", None)) is not None:
            path, _, flags = arguments
            stack = traceback.walk_stack(inspect.currentframe())
            in_model = any(frame.f_code is Python.simulate.__code__ for frame, _ in stack)
            if in_model and not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_RDWR):
                opened.add(os.path.abspath(os.fsdecode(path)))

    sys.addaudithook(record_open)
