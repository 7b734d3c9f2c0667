"""The target of multi-label classification."""

import itertools
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from dvn_tf.spec import accuracy
from dvn_tf.spec.targets.base import MAX_UNKNOWN, Row, Target

THRESHOLD = 0.5
RESAMPLES = 200
# In calibration, a label's positives and negatives weigh as their counts to this power. At 0 they
# would weigh alike, and at 1 a rare label would seldom reach the threshold.
_COUNT_POWER = 0.5


@dataclass(frozen=True)
class SeveralLabels(Target):
    """An image has any number of the labels, or none. Its label is a row of 0 and 1."""

    kind = "labels"
    loss = "binary_cross_entropy"
    activation = "sigmoid"
    metric = merit = "f1"
    step_metric = "binary_accuracy"

    def activate(self, logits: np.ndarray) -> np.ndarray:
        return np.exp(-np.logaddexp(0, -logits))

    def _predicted_and_confidence(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An answer is as sure as its least sure label."""
        predicted = (outputs > THRESHOLD).astype(np.float32)
        return predicted, np.maximum(outputs, 1 - outputs).min(axis=-1)

    def answer(self, outputs: np.ndarray, unknown: float, min_confidence: float) -> Row:
        probabilities = dict(zip(self.names, outputs.tolist(), strict=True))
        found = [n for n, p in probabilities.items() if p > THRESHOLD and p >= min_confidence]
        return {"labels": found if unknown <= MAX_UNKNOWN else None, "probabilities": probabilities}

    def probe_loss(
        self, raw: np.ndarray, labels: np.ndarray, smoothing: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        wanted = (1 - smoothing) * labels + smoothing / 2
        return np.logaddexp(0, raw) - wanted * raw, self.activate(raw) - wanted

    def probe_weights(self, labels: np.ndarray, calibrating: bool = False) -> np.ndarray:
        """Every label counts the same, and in the fit so do its positives and its negatives."""
        positives = labels.sum(axis=0)
        counts = np.where(labels > 0, positives, len(labels) - positives)
        weights = counts ** (_COUNT_POWER * calibrating - 1.0)
        return weights / weights.sum(axis=0) / self.size

    def bias_directions(self, trained: np.ndarray, validated: np.ndarray) -> np.ndarray:
        """A bias for each label that validation has seen both with and without."""
        return np.eye(self.size)[validated.min(axis=0) < validated.max(axis=0)]

    def errors(self, predicted: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return np.abs(predicted - labels).sum(axis=-1)

    def distance(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return np.abs(ours - theirs).mean(axis=-1)

    def scores(self, labels: np.ndarray, predicted: np.ndarray) -> Row:
        """`f1` is the mean over labels, with a bootstrap interval. `accuracy` needs all right."""
        count = len(labels)
        if not count:
            return {"f1": None} | accuracy.measured(None, 0)
        rng, hits, totals = np.random.default_rng(0), labels * predicted, labels + predicted
        draws = (
            np.bincount(rng.integers(count, size=count), minlength=count) for _ in range(RESAMPLES)
        )
        low, high = np.quantile([_mean_f1(w @ hits, w @ totals) for w in draws], [0.025, 0.975])
        f1 = _mean_f1(hits.sum(axis=0), totals.sum(axis=0))
        if low == high:  # With no mistake to resample, the bootstrap would claim certainty.
            low, high = accuracy.interval(f1, count)
        return {
            "f1": f1,
            "low": min(float(low), f1),
            "high": max(float(high), f1),
            "examples": count,
            "accuracy": float(self.agrees(predicted, labels).mean()),
        }

    def scores_by_class(self, labels: np.ndarray, predicted: np.ndarray) -> list[Row]:
        return [
            accuracy.of_class(self.names[at], *rest)
            for at, *rest in self.confusion(labels, predicted)
        ]

    def confusion(self, labels: np.ndarray, predicted: np.ndarray) -> list[list[Any]]:
        """For each label: its position, and the images that have it, were given it, and both."""
        counts = np.stack([labels, predicted, labels * predicted], axis=2).sum(axis=0).astype(int)
        return [[at, *row] for at, row in enumerate(counts.tolist())]

    def in_words(self, label: Any) -> str:
        return ", ".join(name for name, has in zip(self.names, label, strict=True) if has) or "none"

    def as_cell(self, label: Any) -> str:
        return json.dumps(list(itertools.compress(self.names, label)), ensure_ascii=False)


def _mean_f1(hits: np.ndarray, totals: np.ndarray) -> float:
    """Labels that no image has, and that none was given, are left out."""
    counted = totals > 0
    return (
        float(np.mean(2 * hits[counted] / totals[counted], dtype=float)) if counted.any() else 1.0
    )
