"""This module has the errors and warnings that users are meant to read, and helpers for their messages."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class DstochError(Exception):
    """This is the base of errors that a message fully explains. The command line prints them without a traceback."""


class InputError(DstochError, ValueError):
    """A pipeline, its data or an argument is wrong.

    `key` is the path to the wrong value. Each layer that the error passes through adds to it, and sets `step` and
    `file`, with `locate_errors`.
    """

    def __init__(self, problem: str, *key: str | int) -> None:
        super().__init__(problem)
        self.problem = problem
        self.key = key
        self.step: str | None = None
        self.file: str | None = None

    def __str__(self) -> str:
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.key).lstrip(".")
        place = [f'{label} "{name}"' for label, name in (("step", self.step), ("key", key)) if name]
        return ": ".join(filter(None, (self.file, ", ".join(place), self.problem)))


class ModelError(InputError):
    """A model cannot be simulated with these values of its parameters. A search may go on with others."""


class StoreError(InputError):
    """A store is missing, busy, damaged, or not a store at all."""


class ClusterError(DstochError):
    """The cluster cannot be reached, or cannot do the work."""


class DstochWarning(UserWarning):
    """A result was computed, but may mislead unless the warning is heeded."""


@contextmanager
def locate_errors(*key: str | int, step: str | None = None, file: str | None = None) -> Iterator[None]:
    """Add a key, a step or a file to the location of any InputError that is raised inside."""
    try:
        yield
    except InputError as error:
        if error.step is None:  # keys further out belong to a step that only refers to the faulty one
            error.key = (*key, *error.key)
        error.step, error.file = error.step or step, error.file or file
        raise


def closest_name(name: object, known: Iterable[str]) -> str | None:
    """Return the known name of which `name` is probably a misspelling."""
    by_lower_case = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.7)
    return by_lower_case[close[0]] if close else None


def suggest(name: object, known: Iterable[str], otherwise: str | None = None) -> str:
    """Return advice for a wrong name: the closest known name, or else `otherwise`, or else a list of them all."""
    choices = list(known)
    if meant := closest_name(name, choices):
        return f'Did you mean "{meant}"?'
    return otherwise or (f"Choose from: {some_of(choices, 30)}." if choices else "There are none.")


def some_of(items: Iterable[object], limit: int = 6) -> str:
    """Join the first `limit` items with commas, and say how many more there are."""
    names = [str(item) for item in items]
    return ", ".join(names[:limit]) + (f" and {len(names) - limit:,} more" if len(names) > limit else "")


def point_at(text: str, position: int) -> str:
    """Return lines for a message that quote the text around a position, with a caret under it."""
    start = max(0, position - 60)
    excerpt = re.sub(r"\s", " ", text[start : position + 30])
    return f"\n    {excerpt}\n    {' ' * (position - start)}^"
