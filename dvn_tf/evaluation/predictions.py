"""What one level answered for some images, and the rows that tell of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dvn_tf.data import Split
from dvn_tf.spec.targets import MAX_UNKNOWN, Decisions, Target
from dvn_tf.spec.tasks import Task

Row = dict[str, Any]
Outputs = tuple[np.ndarray, np.ndarray | None]
"""A target's outputs for some images, and `unknown` if that is at hand apart from them."""


def decide_all(target: Target, batches: Iterable[Outputs]) -> Decisions:
    """The decisions for batches of outputs. Only one batch of those is in memory at a time."""
    nothing = target.decide(np.zeros((0, target.size), np.float32))
    return join([nothing, *(target.decide(*outputs) for outputs in batches)])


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
    unknown: np.ndarray
    ranking: np.ndarray
    file: str | None = None

    def scores(self) -> Row:
        """The target's metrics, with their interval and count.

        They count each image's best answer, even if the image would be `turned_away` as unrelated.
        """
        target, labels = self.task.target, self.images.labels
        scores = target.scores(labels, self.predicted) | target.ranking_scores(labels, self.ranking)
        return self._row(**scores, turned_away=int(np.sum(self.unknown > MAX_UNKNOWN)))

    def are_finite(self) -> bool:
        """Whether no output was NaN or infinite."""
        outputs = self.confidence if self.task.target.gives_probabilities else self.predicted
        return bool(np.isfinite(outputs).all())

    def of_photos(self) -> Self:
        """Without the images that are known by their features alone, and so have no name."""
        at = np.flatnonzero(self.images.names != "")
        decisions = {name: getattr(self, name)[at] for name in Decisions._fields}
        return replace(self, images=self.images.select(at), **decisions)

    def by_class(self) -> list[Row]:
        """A row of metrics for each class."""
        rows = self.task.target.scores_by_class(self.images.labels, self.predicted)
        return [self._row(**row) for row in rows]

    def wrong(self) -> np.ndarray:
        """The positions of the mistakes: the largest first, and then the most confident."""
        target, labels = self.task.target, self.images.labels
        wrong = np.flatnonzero(~target.agrees(self.predicted, labels))
        errors = target.errors(self.predicted[wrong], labels[wrong])
        return wrong[np.lexsort((-self.confidence[wrong], -errors))]

    def mistakes(self) -> list[Row]:
        """A row for each of `wrong`."""
        in_words = self.task.target.in_words
        return [
            {"path": self.images.names[at]}
            | self._row(
                label=in_words(self.images.labels[at]),
                answer=in_words(self.predicted[at]),
                confidence=None if np.isnan(self.confidence[at]) else float(self.confidence[at]),
            )
            for at in self.wrong()
        ]

    def for_report(self) -> Row:
        """The scores, with what the report keeps of all the answers."""
        target, labels = self.task.target, self.images.labels
        row = self.scores() | {"confusion": target.confusion(labels, self.predicted)}
        if log_odds := target.log_odds(labels, self.ranking):
            row["log_odds"] = log_odds
        return row

    def _row(self, **values: object) -> Row:
        file = {"file": self.file} if self.file else {}
        return {"task": self.task.name, "level": self.level, **file, **values}
