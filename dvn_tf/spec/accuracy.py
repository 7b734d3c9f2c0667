"""An accuracy with its count and its 95% interval, as a row."""

import math
import statistics
from typing import Any

Z_95 = statistics.NormalDist().inv_cdf(0.975)


def interval(accuracy: float, examples: int) -> tuple[float, float]:
    """Wilson's score interval, which stays sound for few images, and at 0 and 1."""
    weight = Z_95**2 / examples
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


def of_class(name: str, examples: int, answered: int, hits: int) -> dict[str, Any]:
    """One class's or label's recall, with its interval, and precision. 0 out of 0 is None."""
    recall = measured(hits / examples if examples else None, examples)
    return {
        "label": name,
        "examples": examples,
        "recall": recall["accuracy"],
        "precision": hits / answered if answered else None,
        "low": recall["low"],
        "high": recall["high"],
    }
