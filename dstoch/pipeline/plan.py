"""Decide what a run does with a step that the store may already hold."""

import json
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import NamedTuple

from dstoch.core.errors import InputError, StoreError, some_of
from dstoch.engine.stored_step import StepRecord, StoredStep
from dstoch.steps.step import Step

_EXCERPT = 60
_DIGESTS = "settings of"  # starts a key whose values would tell a user nothing


class Action(Enum):
    """What a run does with a step. Each value is the word that reports it."""

    COMPUTE = "computed"
    SKIP = "skipped"
    RESUME = "resumed"
    EXTEND = "extended"
    REPAIR = "repaired"
    OVERWRITE = "overwritten"
    FOLLOW = "recomputed"  # a result that it takes has changed


class _Change(NamedTuple):
    """A setting that differs between the store and the pipeline."""

    key: str
    old: object
    new: object

    def __str__(self) -> str:
        if self.key.startswith(_DIGESTS):
            return f"the data or {self.key} have changed"
        old, new = (json.dumps(value, ensure_ascii=False) for value in (self.old, self.new))
        same = next((i for i, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), 0)
        start = max(0, same - _EXCERPT // 2) if max(len(old), len(new)) > _EXCERPT else 0
        return f"{self.key} was {_excerpt(old, start)} and is now {_excerpt(new, start)}"


def _excerpt(text: str, start: int) -> str:
    before, after = "..." if start else "", "..." if len(text) > start + _EXCERPT else ""
    return before + text[start : start + _EXCERPT] + after


def choose_action(step: Step, stored: StoredStep, *, overwrite: bool) -> Action:
    """Return what to do, or refuse a change that would lose stored work. This writes nothing."""
    record = stored.record()
    if record is None:
        return _without_record(stored, overwrite=overwrite)
    changes = list(_changes(step, record.settings))
    refused = [change for change in changes if not _keeps_the_work(step, record, change)]
    if refused and overwrite:
        return Action.OVERWRITE
    if refused:
        refused = [change for change in refused if not change.key.startswith(_DIGESTS)] or refused
        raise InputError(
            f"differs from the step in the store: {some_of(refused, 4)}. "
            "Use --overwrite (overwrite=True in Python) to replace its result, or choose another store."
        )
    if any(_extends(step, change) for change in changes):
        return Action.EXTEND
    if changes or not record.digests:
        return Action.RESUME
    return Action.SKIP if stored.result_is_intact() else Action.REPAIR


def _without_record(stored: StoredStep, *, overwrite: bool) -> Action:
    if not stored.is_known():
        if stored.has_folder():
            raise StoreError(
                f"{stored.folder.root / stored.name} is in the way: the store has no record of it, so it was left "
                "untouched. Move it, or rename the step."
            )
        return Action.COMPUTE
    if not overwrite:
        raise StoreError("its record in the store is damaged. Use --overwrite to compute the step again.")
    return Action.OVERWRITE


def _changes(step: Step, stored: Mapping[str, object]) -> Iterator[_Change]:
    old, new = _flatten(stored), _flatten(step.settings())
    if old.get("kind") != new["kind"]:
        yield _Change("kind", old.get("kind"), new["kind"])
        return
    chosen = _flatten(step.settings(defaults=False))
    for key in {**new, **old}:
        # A key that an earlier release did not know is no change while it has its default.
        if old.get(key) != new.get(key) and (key in old or key in chosen):
            yield _Change(key, old.get(key), new.get(key))


def _keeps_the_work(step: Step, record: StepRecord, change: _Change) -> bool:
    """Say whether a change only extends the step. An unfinished extension may be taken back, to what was finished."""
    if change.key not in step.extendable_keys() or change.new is None:
        return False
    return record.finished is None or _extends(step, change._replace(old=_flatten(record.finished).get(change.key)))


def _extends(step: Step, change: _Change) -> bool:
    return change.old is None or step.extendable_keys()[change.key](change.new, change.old)


def _flatten(table: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    flat: dict[str, object] = {}
    for key, value in table.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat
