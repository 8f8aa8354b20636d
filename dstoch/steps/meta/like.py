"""`like = "STEP"`: a step that starts from another step's keys."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from dstoch.core.errors import InputError, locate_errors
from dstoch.inputs.spec import KeyPath, Keys, Spec, find_key, leaves, require_set, require_table, without
from dstoch.steps.meta.axes import find_swept


def inherit_keys(spec: type[Spec], inherited: Keys, own: Keys) -> Keys:
    """Merge a step's own keys into those that it inherits, table by table. `false` removes an inherited key."""
    table: Keys = inherited
    for ours, theirs in (("target", "replications"), ("replications", "target")):
        if own.get(ours, False) is not False and theirs not in own:  # one takes the place of the other
            table = without(table, theirs)
    for key, value in _in_order(without(own, "like")):
        with locate_errors(key):
            table = _merge(spec, table, (key,), value)
    require_set(table, paths := list(leaves(without(own, "like"))))
    if table.get("sweep") == {}:
        table = without(table, "sweep")
    if "sweep" in inherited and (swept := find_swept(spec, table, paths)):
        advice = f"Leave it out, or add sweep.{swept[1]} = false."
        raise InputError(f"would be ignored, as the sweep replaces it. {advice}", *swept[0])
    return table


def _in_order(keys: Keys) -> list[tuple[str, object]]:
    """Order a table's keys, so that the order in which they were written does not matter.

    Removals come first, as setting a key can drop its alternative. Then comes any `default`, which others may copy.
    """
    return sorted(keys.items(), key=lambda item: (item[1] is not False, item[0] != "default"))


def _merge(spec: type[Spec], table: Keys, path: KeyPath, value: object) -> Keys:
    old = find_key(table, path)
    if value is False and old is not None and not isinstance(old, bool):
        rest = without(require_table(find_key(table, path[:-1])), path[-1])
        return spec.set_keys(table, {path[:-1]: rest}) if len(path) > 1 else rest
    if isinstance(value, Mapping) and value and not _stands_alone(path, old, value):
        with suppress(InputError):  # an inherited value that is no table is replaced whole
            merged = table
            for key, inner in _in_order(value):
                merged = _merge(spec, merged, (*path, key), inner)
            return merged
    return spec.set_keys(table, {path: value})


def _stands_alone(path: KeyPath, old: object, new: Keys) -> bool:
    """Say whether a table is another thing than the inherited one, whose keys would then be wrong for it.

    That holds for another family of distribution, another type of model, a reference in place of values, and columns
    of data.
    """
    old = old if isinstance(old, Mapping) else {}
    is_other_choice = any(tag in new and new[tag] != old.get(tag) for tag in ("dist", "type"))
    has_columns = path[-1] == "data" and any(np.iterable(x) and not isinstance(x, str) for x in new.values())
    return is_other_choice or has_columns or ("from" in new and "from" not in old)
