"""The target of regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.spec.accuracy import Z_95
from dvn_tf.spec.targets.base import MAX_UNKNOWN, Row, Target

HUBER_DELTA = 1.0
"""In standard deviations of the labels. The loss of a larger error grows linearly, not squared."""
TOLERANCE = 0.5
"""In standard deviations of the labels. An answer that is further off is listed as a mistake."""
RANGES, MAX_POINTS = 5, 1000


@dataclass(frozen=True)
class Number(Target):
    """An image has one quantity, such as a severity, an age or a count. Its label is [value].

    `offset` and `scale` are the mean and the standard deviation of the training labels.
    """

    kind = "number"
    loss = "huber"
    activation = "linear"
    output_name = "value"
    metric = step_metric = "mae"
    merit = "r2"

    @classmethod
    def for_labels(cls, names: tuple[str, ...], labels: np.ndarray) -> Self:
        values = labels.astype(float) if len(labels) else np.zeros(1)
        return cls(names, float(values.mean()), float(values.std()) or 1.0)

    def __post_init__(self) -> None:
        if len(self.names) > 1:
            raise DvnError(f"a number has one name; got {list(self.names)}. Give a task for each")

    def activate(self, logits: np.ndarray) -> np.ndarray:
        return logits

    def _predicted_and_confidence(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A number comes with no confidence."""
        return outputs, np.full(len(outputs), np.nan, np.float32)

    def answer(self, outputs: np.ndarray, unknown: float, min_confidence: float) -> Row:
        return {"value": float(outputs[0]) if unknown <= MAX_UNKNOWN else None}

    def logit_shift(self, costs: Mapping[str, float]) -> np.ndarray:
        return np.zeros(1)

    def probe_loss(
        self, raw: np.ndarray, labels: np.ndarray, smoothing: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        error = raw - (labels - self.offset) / self.scale
        slope = error.clip(-HUBER_DELTA, HUBER_DELTA)
        return slope * (error - slope / 2), slope

    def errors(self, predicted: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return np.abs(predicted.astype(float) - labels)[:, 0]

    def agrees(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return self.distance(ours, theirs) <= TOLERANCE

    def distance(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return self.errors(ours, theirs) / self.scale

    def scores(self, labels: np.ndarray, predicted: np.ndarray) -> Row:
        """`mae` is the mean absolute error, with its normal interval.

        `r2` is the share of the labels' variance that is explained: 0 for guessing their mean.
        """
        errors, count = self.errors(predicted, labels), len(labels)
        row: Row = dict.fromkeys(("mae", "low", "high")) | {"examples": count, "r2": None}
        if count:
            row["mae"] = float(errors.mean())
        if count > 1:
            margin = float(Z_95 * errors.std(ddof=1) / count**0.5)
            row |= {"low": max(row["mae"] - margin, 0.0), "high": row["mae"] + margin}
            if variance := labels.astype(float).var():
                row["r2"] = float(1 - np.mean(errors**2) / variance)
        return row | {"accuracy": None}

    def scores_by_class(self, labels: np.ndarray, predicted: np.ndarray) -> list[Row]:
        """A row for each range of the true values, with about equal counts. `bias` has a sign."""
        if not len(labels):
            return []
        edges = np.quantile(labels, np.arange(RANGES) / RANGES, method="higher")
        range_of, rows = np.searchsorted(edges, labels[:, 0], side="right"), []
        for at in np.unique(range_of):
            true, given = labels[range_of == at], predicted[range_of == at]
            ends = dict.fromkeys(map(self.in_words, (true.min(axis=0), true.max(axis=0))))
            scores = self.scores(true, given)
            rows.append(
                {"label": " to ".join(ends), "examples": len(true)}
                | {name: scores[name] for name in ("mae", "low", "high")}
                | {"bias": float(np.mean(given - true))}
            )
        return rows

    def confusion(self, labels: np.ndarray, predicted: np.ndarray) -> list[list[Any]]:
        """[true, predicted] for a sample of the images."""
        chosen = np.sort(np.random.default_rng(0).permutation(len(labels))[:MAX_POINTS])
        return list(np.hstack([labels, predicted])[chosen].tolist())

    def in_words(self, label: Any) -> str:
        """With as many decimals as show a hundredth of the labels' spread."""
        decimals = max(0, 2 - int(np.floor(np.log10(self.scale) + 0.5)))
        return np.format_float_positional(round(float(label[0]), decimals) + 0.0, trim="-")

    def as_cell(self, label: Any) -> str:
        return np.format_float_positional(label[0], trim="-")

    @staticmethod
    def score_in_words(score: float, low: float | None = None, high: float | None = None) -> str:
        def digits(value: float) -> str:
            return np.format_float_positional(value, 3, unique=False, fractional=False).rstrip(".")

        bounds = "" if low is None or high is None else f" ({digits(low)}-{digits(high)})"
        return digits(score) + bounds
