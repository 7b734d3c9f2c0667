"""What a task predicts. A target holds its encoding, loss, activation, metrics and wording.

Readers, the training step, exporters, the planner and the report ask the task's target, and assume
nothing themselves. This module loads no TensorFlow, so it names the loss and the activation, and
`network/losses.py` and `layers/activations.py` compute them.
"""

import abc
import collections
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dvn_tf.spec import accuracy, words

Row = dict[str, Any]


class Decisions(NamedTuple):
    """For each image, the answer, encoded as the labels are, and the confidence in it."""

    predicted: np.ndarray
    confidence: np.ndarray


@dataclass(frozen=True)
class Target(abc.ABC):
    """A kind of answer, for a task whose outputs have these `names`."""

    names: tuple[str, ...]

    kind: ClassVar[str]
    """What stored files and a source's `target=` call it."""
    label_dtype: ClassVar[str]
    loss: ClassVar[str]
    """A key of `network.losses.LOSSES`."""
    activation: ClassVar[str]
    """The Keras activation from a head's logits to what users get."""
    output_name: ClassVar[str]
    """What exports and the rows of `predict` call those outputs."""
    metric: ClassVar[str]
    """The column of `scores` that ranks levels."""

    @property
    def size(self) -> int:
        """How many logits a head has."""
        return len(self.names)

    @abc.abstractmethod
    def activate(self, logits: np.ndarray) -> np.ndarray:
        """`activation`, along the last axis, in NumPy."""

    @abc.abstractmethod
    def decide(self, outputs: np.ndarray) -> Decisions:
        """The answers that these outputs [images, size] stand for."""

    @abc.abstractmethod
    def answer(self, outputs: np.ndarray, min_confidence: float) -> Row:
        """One image's columns in the rows of `predict`."""

    @abc.abstractmethod
    def scores(self, labels: np.ndarray, predicted: np.ndarray) -> Row:
        """The metrics, with their interval and count. They are None where there is no image."""

    @abc.abstractmethod
    def scores_by_class(self, labels: np.ndarray, predicted: np.ndarray) -> list[Row]:
        """The rows of `evaluate --by=class`."""

    @abc.abstractmethod
    def confusion(self, labels: np.ndarray, predicted: np.ndarray) -> list[list[int]]:
        """What the report keeps of all the answers."""

    @abc.abstractmethod
    def agrees(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """For each image, whether two answers, or an answer and a label, are the same."""

    @abc.abstractmethod
    def distance(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """For each image, how far two models' outputs are apart, from 0 to 1."""

    @abc.abstractmethod
    def in_words(self, label: Any) -> str:
        """One encoded label or answer, as people read it."""

    @abc.abstractmethod
    def interval(self, score: float, examples: int) -> tuple[float, float]:
        """The 95% interval of `metric`."""

    @abc.abstractmethod
    def score_in_words(self, score: float) -> str:
        """A value of `metric`, as people read it."""

    @abc.abstractmethod
    def is_score(self, score: float) -> bool:
        """Whether `metric` can have this value."""


@dataclass(frozen=True)
class OneClass(Target):
    """Each image belongs to exactly one class. A label is the class's position in `names`."""

    kind = "class"
    label_dtype = "int32"
    loss = "cross_entropy"
    activation = "softmax"
    output_name = "probabilities"
    metric = "accuracy"

    def activate(self, logits: np.ndarray) -> np.ndarray:
        odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
        return odds / odds.sum(axis=-1, keepdims=True)

    def decide(self, outputs: np.ndarray) -> Decisions:
        return Decisions(outputs.argmax(axis=-1), outputs.max(axis=-1))

    def answer(self, outputs: np.ndarray, min_confidence: float) -> Row:
        confident = float(outputs.max()) >= min_confidence
        return {
            "label": self.names[outputs.argmax()] if confident else None,
            self.output_name: dict(zip(self.names, outputs.tolist(), strict=True)),
        }

    def scores(self, labels: np.ndarray, predicted: np.ndarray) -> Row:
        correct = self.agrees(predicted, labels)
        if not len(correct):
            return accuracy.measured(None, 0) | {"balanced_accuracy": None}
        examples, hits = np.bincount(labels), np.bincount(labels, correct)
        mean_recall = float(np.mean(hits[examples > 0] / examples[examples > 0]))
        overall = accuracy.measured(float(correct.mean()), len(correct))
        return overall | {"balanced_accuracy": mean_recall}

    def scores_by_class(self, labels: np.ndarray, predicted: np.ndarray) -> list[Row]:
        """Each class's recall, with its interval, and precision. 0 out of 0 is None."""
        examples, answered, correct = (
            np.bincount(classes, minlength=self.size).tolist()
            for classes in (labels, predicted, labels[predicted == labels])
        )
        rows = []
        for name, total, times, hits in zip(self.names, examples, answered, correct, strict=True):
            recall = accuracy.measured(hits / total if total else None, total)
            rows.append(
                {
                    "label": name,
                    "examples": total,
                    "recall": recall["accuracy"],
                    "precision": hits / times if times else None,
                    "low": recall["low"],
                    "high": recall["high"],
                }
            )
        return rows

    def confusion(self, labels: np.ndarray, predicted: np.ndarray) -> list[list[int]]:
        """[true class, predicted class, count] for each cell that is not 0."""
        cells = collections.Counter(zip(labels.tolist(), predicted.tolist(), strict=True))
        return [[*cell, count] for cell, count in sorted(cells.items())]

    def agrees(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return ours == theirs

    def distance(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """The total variation distance: the share of the probability that has moved."""
        return np.abs(ours - theirs).sum(axis=-1) / 2

    def in_words(self, label: Any) -> str:
        return self.names[label]

    def interval(self, score: float, examples: int) -> tuple[float, float]:
        return accuracy.interval(score, examples)

    def score_in_words(self, score: float) -> str:
        return words.percent(score)

    def is_score(self, score: float) -> bool:
        return 0 <= score <= 1


TARGETS: dict[str, type[Target]] = {OneClass.kind: OneClass}
