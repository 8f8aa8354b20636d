"""These functions format numbers and lists for people to read."""

import math
from collections.abc import Iterable
from decimal import Decimal

NO_UNIT = "arbitrary"  # the units of a quantity whose unit the user has not named
_PLAIN_EXPONENTS = (-5, 9)  # powers of ten between which a number is written out


def format_estimate(value: float, error: float) -> str:
    """Write an estimate to the digits that its standard error leaves meaningful.

    The error gets one digit, or two if it begins with 1 or 2, where one digit would change it too much.
    """
    if not math.isfinite(value) or not math.isfinite(error):
        return f"{value:.4g} ± ?"
    if error == 0:
        return f"{value:.6g} ± 0"
    mantissa, _, power = f"{error:.1e}".partition("e")
    last = int(power) - (float(mantissa) < 3)
    first = int(f"{max(abs(value), error):e}".partition("e")[2])
    last = max(last, first - 14)
    if _PLAIN_EXPONENTS[0] < first < _PLAIN_EXPONENTS[1]:
        return " ± ".join(f"{round(x, -last) + 0.0:.{max(-last, 0)}f}" for x in (value, error))
    pair = " ± ".join(f"{float(Decimal(x).scaleb(-first)):.{first - last}f}" for x in (value, error))
    return f"({pair})e{first}"


def format_rough(value: float) -> str:
    """Write a number to two significant digits."""
    return f"{float(f'{value:.2g}'):,.10g}" if abs(value) < 1e10 else f"{value:.2g}"


def format_duration(seconds: float) -> str:
    """Write a duration in a fitting unit, such as "3.5 min"."""
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{format_rough(seconds / length)} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{max(seconds, 0.1):.1f} s"


def format_size(size: float) -> str:
    """Write a number of bytes in a fitting unit, such as "12 MB"."""
    for unit, length in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= length:
            return f"{format_rough(size / length)} {unit}"
    return f"{format_rough(max(size / 1e3, 1))} kB"


def format_count(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 unit" or "2,000 units"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def join_words(items: Iterable[object], word: str = "and", limit: int = 5) -> str:
    """Join items as a sentence does: "a, b and c". Of more than `limit`, the last ones are only counted."""
    names = [str(item) for item in items]
    if len(names) > limit:
        return f"{', '.join(names[: limit - 1])} {word} {len(names) - limit + 1:,} others"
    return f"{', '.join(names[:-1])} {word} {names[-1]}" if len(names) > 1 else "".join(names)
