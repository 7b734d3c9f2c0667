"""What people should look at: the photos to label next, and the labels that may be wrong."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dvn_tf.data import Split
from dvn_tf.spec.targets import Decisions
from dvn_tf.storage.records import Row
from dvn_tf.training import gallery
from dvn_tf.training.teaching.labeller import Labeller

MOST_SHOWN, MOST_IN_ALL = 12, 48
# Of photos whose features correlate more than this, such as a video's frames, one is shown.
MAX_SIMILARITY = 0.8
_MOST_COMPARED = 1000


@dataclass(frozen=True)
class Review:
    """The teacher's view of one task's photos.

    Attributes:
        answers: For the unlabelled photos.
        to_label: The related ones among those, the least certain first.
        second_opinions: For the labelled photos, each from a head that has not learnt from it.
        doubted: The labelled photos for which that differs from the label, the most doubted first.
    """

    answers: Decisions
    to_label: np.ndarray
    second_opinions: Decisions
    doubted: np.ndarray

    @classmethod
    def of(cls, labeller: Labeller) -> Self:
        """Asks the head of all labelled photos, and those of the folds."""
        target, labels, masks = labeller.target, labeller.rows.labels, labeller.fold_masks()
        soft = labeller.label(labeller.everything)
        answers = target.decide(soft.outputs)
        uncertainty = 1 - answers.confidence
        if not target.gives_probabilities:  # Then it is how much the folds' heads disagree.
            apart = [target.distance(labeller.label(mask).outputs, soft.outputs) for mask in masks]
            uncertainty = sum(apart, np.zeros(len(soft.outputs)))
        order = np.argsort(-uncertainty, kind="stable")

        logits = labeller.logits(labeller.head(labeller.everything), np.arange(len(labels)))
        for mask in masks:
            logits[~mask] = labeller.logits(labeller.head(mask), np.flatnonzero(~mask))
        opinions = target.decide(labeller.outputs(logits))
        by_loss = np.argsort(-target.probe_loss(logits, labels)[0].sum(axis=1), kind="stable")
        differs = ~target.agrees(opinions.predicted, labels)
        return cls(answers, order[soft.train_mask[order]], opinions, by_loss[differs[by_loss]])


def suggestions(
    task: str, review: Review, labeller: Labeller, labelled: Split, unlabelled: Split, tasks: int
) -> list[Row]:
    """The report's rows for one of `tasks` tasks, each with a small `jpeg` in base64."""
    target, count = labeller.target, max(1, min(MOST_SHOWN, MOST_IN_ALL // tasks))

    def row(kind: str, images: Split, answers: Decisions, at: int) -> Row:
        confidence = float(answers.confidence[at]) if target.gives_probabilities else None
        return {
            "task": task,
            "kind": kind,
            "path": images.names[at],
            "label": target.in_words(images.labels[at]) if images is labelled else None,
            "answer": target.in_words(answers.predicted[at]),
            "confidence": confidence,
            "jpeg": gallery.jpeg_of(images, at),
        }

    first = review.to_label[:_MOST_COMPARED]
    mean = labeller.features[:_MOST_COMPARED].mean(axis=0)
    varied = first[_unlike(labeller.features[len(labelled) + first] - mean, count)]
    return [
        *(row("next", unlabelled, review.answers, at) for at in varied),
        *(row("doubted", labelled, review.second_opinions, at) for at in review.doubted[:count]),
    ]


def _unlike(features: np.ndarray, count: int) -> list[int]:
    """The first `count` rows that are not much like an earlier one of them."""
    unit = features / (np.linalg.norm(features, axis=1, keepdims=True) + 1e-12)
    chosen: list[int] = []
    for at in range(len(unit)):
        if len(chosen) < count and not (unit[chosen] @ unit[at] > MAX_SIMILARITY).any():
            chosen.append(at)
    return chosen
