"""The target of an ordinary classifier."""

import collections
from dataclasses import dataclass
from typing import Any

import numpy as np

from dvn_tf.spec import accuracy
from dvn_tf.spec.targets.base import MAX_UNKNOWN, Decisions, Row, Target

# A class is rare with this share of the mean class's images, or less. More weight than this on a
# few images would make gradient steps erratic.
RARE_SHARE, MAX_CLASS_WEIGHT = 0.4, 10
# With fewer classes than this, five guesses would cover half of them or more.
MIN_CLASSES_FOR_TOP_5 = 11
# By L2 penalty, what calibration found for linear probes of five classes on real photos.
_INVERSE_TEMPERATURES = {2: 3.0, 0.25: 1.5, 0.03: 1.0, 4e-3: 0.75, 5e-4: 0.6, 6e-5: 0.5}


@dataclass(frozen=True)
class OneClass(Target):
    """Each image belongs to exactly one class. A label is the class's position in `names`.

    The probabilities sum to 1 less `unknown`, so that needs no output of its own.
    """

    kind = "class"
    min_names = 2
    label_dtype = "int32"
    loss = "cross_entropy"
    activation = "softmax"
    has_unknown_output = False
    can_gain_classes = True
    metric = merit = step_metric = "accuracy"

    @property
    def prototypes(self) -> int:
        return self.size

    def activate(self, logits: np.ndarray) -> np.ndarray:
        odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
        return odds / odds.sum(axis=-1, keepdims=True)

    def with_unknown(self, outputs: Any, unknown: Any) -> Any:
        return outputs * (1 - unknown)

    def decide(self, outputs: np.ndarray, unknown: np.ndarray | None = None) -> Decisions:
        missing = (1 - outputs.sum(axis=-1)).clip(0, 1)
        return super().decide(outputs, missing if unknown is None else unknown)

    def _predicted_and_confidence(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return outputs.argmax(axis=-1), outputs.max(axis=-1)

    def ranking(self, outputs: np.ndarray) -> np.ndarray:
        """Of two classes, the second one's log-odds. Of many, the five likeliest."""
        if self.size == 2:
            return np.diff(np.log(np.maximum(outputs.astype(float), np.finfo(float).tiny)))
        if self.size >= MIN_CLASSES_FOR_TOP_5:
            return np.argsort(-outputs, kind="stable")[:, :5].astype(np.int32)
        return super().ranking(outputs)

    def answer(self, outputs: np.ndarray, unknown: float, min_confidence: float) -> Row:
        answers = unknown <= MAX_UNKNOWN and float(outputs.max()) >= min_confidence
        return {
            "label": self.names[outputs.argmax()] if answers else None,
            "probabilities": dict(zip(self.names, outputs.tolist(), strict=True)),
        }

    def probe_loss(
        self, raw: np.ndarray, labels: np.ndarray, smoothing: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        shifted, true = raw - raw.max(axis=1, keepdims=True), (np.arange(len(raw)), labels)
        logs = shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))
        if labels.ndim == 2:
            wanted = (1 - smoothing) * labels + smoothing / self.size
            return -np.sum(wanted * logs, axis=1, keepdims=True), np.exp(logs) - wanted
        gradient = np.exp(logs) - smoothing / self.size
        gradient[true] -= 1 - smoothing
        return -((1 - smoothing) * logs[true] + smoothing * logs.mean(axis=1))[:, None], gradient

    def probe_weights(self, labels: np.ndarray, calibrating: bool = False) -> np.ndarray:
        """Every class counts the same."""
        weights = 1 / np.bincount(labels)[labels]
        return (weights / weights.sum())[:, None]

    def bias_directions(self, trained: np.ndarray, validated: np.ndarray) -> np.ndarray:
        """A logit adjustment by the log of each class's count.

        A probe fits a rare class's few images well, and so gives its new ones too low a logit.
        """
        counts = np.bincount(trained, minlength=self.size)
        # Of classes that are rarer than any that was validated, nothing more is known.
        log_counts = np.log(np.maximum(counts, counts[validated].min()))
        return (log_counts - log_counts.mean())[None]

    def usual_inverse_temperature(self, penalty: float) -> float | None:
        # More classes each get less of the loss's weight, so the penalty shrinks their logits more.
        return _INVERSE_TEMPERATURES[penalty] * (min(max(self.size, 5), 20) / 5) ** 0.4

    def class_weights(self, labels: np.ndarray) -> list[float]:
        """Their mean over the images is 1, so the learning rate keeps its meaning."""
        counts = np.bincount(labels, minlength=self.size)
        present = counts[counts > 0]
        if present.min() > RARE_SHARE * present.mean():
            return []
        weights = np.minimum(present.mean() / np.maximum(counts, 1), MAX_CLASS_WEIGHT)
        return list((weights / weights[labels].mean()).tolist())

    def errors(self, predicted: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return (predicted != labels).astype(float)

    def distance(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """The total variation distance: the share of the probability that has moved."""
        return np.abs(ours - theirs).sum(axis=-1) / 2

    def scores(self, labels: np.ndarray, predicted: np.ndarray) -> Row:
        correct = predicted == labels
        if not len(correct):
            return accuracy.measured(None, 0) | {"balanced_accuracy": None}
        examples, hits = np.bincount(labels), np.bincount(labels, correct)
        mean_recall = float(np.mean(hits[examples > 0] / examples[examples > 0]))
        overall = accuracy.measured(float(correct.mean()), len(correct))
        return overall | {"balanced_accuracy": mean_recall}

    def scores_by_class(self, labels: np.ndarray, predicted: np.ndarray) -> list[Row]:
        counts = (
            np.bincount(classes, minlength=self.size).tolist()
            for classes in (labels, predicted, labels[predicted == labels])
        )
        return [accuracy.of_class(*each) for each in zip(self.names, *counts, strict=True)]

    def confusion(self, labels: np.ndarray, predicted: np.ndarray) -> list[list[Any]]:
        """[true class, predicted class, count] for each cell that is not 0."""
        cells = collections.Counter(zip(labels.tolist(), predicted.tolist(), strict=True))
        return [[*cell, count] for cell, count in sorted(cells.items())]

    def ranking_scores(self, labels: np.ndarray, ranking: np.ndarray) -> Row:
        if self.size < MIN_CLASSES_FOR_TOP_5:
            return {}
        found = (ranking == labels[:, None]).any(axis=1)
        return {"top5_accuracy": float(found.mean()) if len(found) else None}

    def log_odds(self, labels: np.ndarray, ranking: np.ndarray) -> list[list[Any]]:
        """[true class, log-odds of the second class, count], for a task of two classes.

        They are rounded up to a thousandth, so those above 0 are still the second class's answers.
        """
        if self.size != 2:
            return []
        rounded = np.ceil(1000 * ranking[:, 0]) / 1000
        cells = collections.Counter(zip(labels.tolist(), rounded.tolist(), strict=True))
        return [[*cell, count] for cell, count in sorted(cells.items())]

    def in_words(self, label: Any) -> str:
        return self.names[label]
