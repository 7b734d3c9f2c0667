"""What one level answered for some images, and the rows that tell of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dvn_tf.data import Split
from dvn_tf.spec.targets import Decisions, Target
from dvn_tf.spec.tasks import Task

Row = dict[str, Any]


def decide_all(target: Target, outputs: Iterable[np.ndarray]) -> Decisions:
    """The decisions for batches of outputs. Only one batch of those is in memory at a time."""
    batches = [target.decide(np.zeros((0, target.size), np.float32)), *map(target.decide, outputs)]
    return join(batches)


def join(batches: Sequence[Decisions]) -> Decisions:
    """Several batches' decisions as one."""
    return Decisions(*map(np.concatenate, zip(*batches, strict=True)))


@dataclass(frozen=True)
class Predictions:
    """For each image, the `predicted` answer, encoded as the labels are, and the confidence in it.

    `file` is the export that answered, if one did. Its name may not tell its level.
    """

    task: Task
    level: int | None
    images: Split
    predicted: np.ndarray
    confidence: np.ndarray
    file: str | None = None

    def scores(self) -> Row:
        """The target's metrics, with their interval and count."""
        return self._row(**self.task.target.scores(self.images.labels, self.predicted))

    def by_class(self) -> list[Row]:
        """A row of metrics for each class."""
        rows = self.task.target.scores_by_class(self.images.labels, self.predicted)
        return [self._row(**row) for row in rows]

    def wrong(self) -> np.ndarray:
        """The positions of the mistakes, from the most confident down."""
        wrong = np.flatnonzero(~self.task.target.agrees(self.predicted, self.images.labels))
        return wrong[np.argsort(-self.confidence[wrong], kind="stable")]

    def mistakes(self) -> list[Row]:
        """A row for each of `wrong`."""
        in_words = self.task.target.in_words
        return [
            {"path": self.images.names[at]}
            | self._row(
                label=in_words(self.images.labels[at]),
                answer=in_words(self.predicted[at]),
                confidence=float(self.confidence[at]),
            )
            for at in self.wrong()
        ]

    def confusion(self) -> list[list[int]]:
        """What the report keeps of all the answers."""
        return self.task.target.confusion(self.images.labels, self.predicted)

    def _row(self, **values: object) -> Row:
        file = {"file": self.file} if self.file else {}
        return {"task": self.task.name, "level": self.level, **file, **values}
