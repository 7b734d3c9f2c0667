"""What one level answered for some images, and the rows that tell of it."""

import collections
from dataclasses import dataclass
from typing import Any

import numpy as np

from dvn_tf.data import Split
from dvn_tf.spec.accuracy import measured
from dvn_tf.spec.tasks import Task

Row = dict[str, Any]


@dataclass(frozen=True)
class Predictions:
    """For each image, the class that was `predicted`, and the probability given to it.

    `file` is the export that answered, if one did. Its name may not tell its level.
    """

    task: Task
    level: int | None
    images: Split
    predicted: np.ndarray
    confidence: np.ndarray
    file: str | None = None

    def accuracy(self) -> Row:
        """The accuracy, with its interval and count."""
        right = self.predicted == self.images.labels
        return self._row(**measured(float(right.mean()) if len(right) else None, len(right)))

    def by_class(self) -> list[Row]:
        """Each class's recall, with its interval, and precision. 0 out of 0 is None."""
        labels, count = self.images.labels, len(self.task.classes)
        examples, answered, right = (
            np.bincount(classes, minlength=count).tolist()
            for classes in (labels, self.predicted, labels[self.predicted == labels])
        )
        rows = []
        for name, total, times, hits in zip(
            self.task.classes, examples, answered, right, strict=True
        ):
            recall = measured(hits / total if total else None, total)
            rows.append(
                self._row(label=name, examples=total, recall=recall["accuracy"])
                | {"precision": hits / times if times else None}
                | {"low": recall["low"], "high": recall["high"]}
            )
        return rows

    def wrong(self) -> np.ndarray:
        """The positions of the mistakes, from the most confident down."""
        wrong = np.flatnonzero(self.predicted != self.images.labels)
        return wrong[np.argsort(-self.confidence[wrong], kind="stable")]

    def mistakes(self) -> list[Row]:
        """A row for each of `wrong`."""
        names = self.task.classes
        return [
            {"path": self.images.names[at]}
            | self._row(
                label=names[self.images.labels[at]],
                answer=names[self.predicted[at]],
                confidence=float(self.confidence[at]),
            )
            for at in self.wrong()
        ]

    def confusion(self) -> list[list[int]]:
        """[true class, predicted class, count] for each cell that is not 0."""
        pairs = zip(self.images.labels.tolist(), self.predicted.tolist(), strict=True)
        return [[*cell, count] for cell, count in sorted(collections.Counter(pairs).items())]

    def _row(self, **values: object) -> Row:
        file = {"file": self.file} if self.file else {}
        return {"task": self.task.name, "level": self.level, **file, **values}
