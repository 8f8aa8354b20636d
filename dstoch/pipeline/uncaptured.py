"""Find the files that a user's model opens when it is called, which no capture can hold."""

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
_OWN = tuple(f"{folder}{os.sep}" for folder in (sys.prefix, sys.base_prefix, Path(__file__).parents[1]))
_watch = threading.local()


@contextmanager
def watched(warn: Callable[[str], object]) -> Iterator[None]:
    """Load a pipeline in here. That tries each Python model for the first time, so even a file read once is seen."""
    _listen()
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
    installed = path.startswith(_SYSTEM + _OWN) or "site-packages" in file.parts
    return not installed and file.suffix not in (".pyc", ".nbi", ".nbc") and file.is_file()


@functools.cache
def _listen() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := getattr(_watch, "opened", None)) is not None:
            path, _, flags = arguments
            stack = traceback.walk_stack(inspect.currentframe())
            in_model = any(frame.f_code is Python.simulate.__code__ for frame, _ in stack)
            if in_model and not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_RDWR):
                opened.add(os.path.abspath(os.fsdecode(path)))

    sys.addaudithook(hear)
