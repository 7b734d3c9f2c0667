"""What the checks of settings and arguments have in common."""

import numbers
from collections.abc import Sequence
from typing import Any


def is_whole(value: Any, least: int = 1, most: float = float("inf")) -> bool:
    """Whether `value` is an integer in the range. NumPy's count; True and 1.0 do not."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return whole and least <= value <= most


def either(choices: Sequence[object]) -> str:
    """Joins choices as a sentence does: `1, 2 or 3`."""
    words = [str(choice) for choice in choices]
    return " or ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
