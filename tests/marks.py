"""Marks for cases. They are apart from `helpers.py`, which the benchmarks import without pytest."""

import pytest


def first_few_quick(cases, count):
    """Leave the later cases of a long list to the whole suite."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*row, marks=[pytest.mark.slow] * (number >= count)) for number, row in enumerate(rows)]
