"""An accuracy with its count and its 95% interval, as a row and as words."""

import math
import statistics
from collections.abc import Iterable, Mapping
from typing import Any

from dvn_tf.spec.words import percent

_Z = statistics.NormalDist().inv_cdf(0.975)


def interval(accuracy: float, examples: int) -> tuple[float, float]:
    """Wilson's score interval, which stays sound for few images, and at 0 and 1."""
    weight = _Z**2 / examples
    centre = (accuracy + weight / 2) / (1 + weight)
    half_width = math.sqrt(weight * (accuracy * (1 - accuracy) + weight / 4)) / (1 + weight)
    return (
        0.0 if accuracy == 0 else centre - half_width,
        1.0 if accuracy == 1 else centre + half_width,
    )


def measured(accuracy: float | None, examples: int) -> dict[str, Any]:
    """The columns accuracy, low, high and examples. With no examples, the first three are None."""
    if accuracy is None or not examples:
        return {"accuracy": None, "low": None, "high": None, "examples": 0}
    low, high = interval(accuracy, examples)
    return {"accuracy": accuracy, "low": low, "high": high, "examples": examples}


def change(before: float | None, after: float, examples: int) -> dict[str, Any]:
    """Two accuracies on the same images. `low` and `high` bound the one `after`."""
    was, now = measured(before, examples), measured(after, examples)
    earlier = {"before": before, "before_low": was["low"], "before_high": was["high"]}
    return earlier | {"after": now.pop("accuracy")} | now


def with_interval(accuracy: float, examples: int) -> str:
    """As in `83.3% (72.0-90.7)`."""
    low, high = interval(accuracy, examples)
    return f"{percent(accuracy)} ({100 * low:.1f}-{100 * high:.1f})"


def top_levels_in_words(rows: Iterable[Mapping[str, Any]]) -> str:
    """Each task's last row, as in `pets level 2 83.3% (72.0-90.7) of 60`."""
    return ", ".join(
        f"{row['task']} level {row['level']} {with_interval(row['accuracy'], row['examples'])} "
        f"of {row['examples']:,}"
        for row in {row["task"]: row for row in rows}.values()
    )
