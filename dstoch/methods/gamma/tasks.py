"""How a computation hands out its independent parts, without knowing who does them."""

from collections.abc import Callable, Sequence
from typing import Any

# It takes a word for an item, a function and the items. It returns the function's results, in order.
TaskMap = Callable[[str, Callable[[Any], Any], Sequence[Any]], Sequence[Any]]
