"""Find the files that a user's code reads while it runs, which no capture can hold."""

import functools
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dstoch.core.errors import DstochError, some_of
from dstoch.pipeline.load import Pipeline

_SYSTEM = ("/proc", "/sys", "/dev", "/usr", "/etc", sys.prefix, sys.base_prefix, str(Path(__file__).parents[1]))
_watch = threading.local()


def remarks(pipeline: Pipeline) -> Iterator[str]:
    for name, step in pipeline.steps.items():
        if step.holds_the_gil() and (files := _read_by_one_item(step)):
            yield (
                f"{name}: its function reads {some_of(files)} each time that it is called. That is not captured: every "
                "worker must see it, and an edit would change the run. Read it at the top of the function's file."
            )


def _read_by_one_item(step: Any) -> list[str]:
    _listen()
    _watch.opened = opened = set[str]()
    try:
        with suppress(DstochError):  # the run itself reports it
            for blocks in step.blocks()[:1]:
                blocks.compute(range(1))
    finally:
        _watch.opened = None
    files = (Path(path) for path in opened if not path.startswith(_SYSTEM) and os.path.isfile(path))
    return sorted(str(f) for f in files if "site-packages" not in f.parts and f.suffix not in (".pyc", ".nbi", ".nbc"))


@functools.cache
def _listen() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := getattr(_watch, "opened", None)) is not None:
            path, _, flags = arguments
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_RDWR):
                opened.add(os.path.abspath(os.fsdecode(path)))

    sys.addaudithook(hear)
