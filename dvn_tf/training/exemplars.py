"""Chooses the exemplars that a run keeps, and scores a task on those of an earlier run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dvn_tf.data import Split
from dvn_tf.evaluation.cross_validation import Rows
from dvn_tf.evaluation.predictions import Predictions, join
from dvn_tf.evaluation.scoring import Scorer
from dvn_tf.pretrained.linear_probe import Features
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.targets import Decisions, Target
from dvn_tf.storage.digests import Digests, among
from dvn_tf.storage.exemplars import FeatureRows

# A class keeps up to so many rows of its training photos. Where classes are many, it keeps its
# share of `MAX_ROWS`, but no fewer than the minimum. It keeps a quarter as many held-out photos.
MIN_PER_CLASS, MAX_PER_CLASS, MAX_ROWS = 20, 200, 6000
HELD_OUT_SHARE = 0.25
_FLOAT16_MAX = float(np.finfo(np.float16).max)


@dataclass(frozen=True)
class Kept:
    """The training rows that a task keeps, and the factor that each level's logits got."""

    rows: FeatureRows
    logit_scales: Sequence[float]

    @classmethod
    def of(
        cls,
        target: Target,
        tables: Sequence[Features],
        rows: Rows,
        digests: np.ndarray,
        logit_scales: Sequence[float],
    ) -> Self | None:
        """None for a target that cannot gain classes."""
        if not target.can_gain_classes:
            return None
        return cls(training_exemplars(tables, rows, digests), logit_scales)

    def with_levels(self, later: Self, count: int) -> Self:
        """For `count` levels, of which the last were fitted `later`, on the same rows."""
        old = count - len(later.logit_scales)
        rows = replace(self.rows, levels=[*self.rows.levels[:old], *later.rows.levels])
        return replace(
            self, rows=rows, logit_scales=[*self.logit_scales[:old], *later.logit_scales]
        )


def training_exemplars(tables: Sequence[Features], rows: Rows, digests: np.ndarray) -> FeatureRows:
    """A bounded sample of each class, from each level's table of features."""
    chosen = _choose(rows.labels, digests, share=1)
    levels = [_float16(table[chosen]) for table in tables]
    return FeatureRows(levels, rows.labels[chosen], digests[chosen], rows.groups[chosen])


def score_and_keep(
    scorer: Scorer,
    task: int,
    images: Split,
    earlier: FeatureRows | None,
    digests: Digests,
    progress: Progress,
) -> tuple[list[Predictions], FeatureRows]:
    """Each level's answers for the images and for the `earlier` rows, and a sample of them all.

    Earlier rows are left out if the model has trained on them since, or if they are among `images`.
    """
    net, chosen = scorer.net, _choose(images.labels, images.digests, HELD_OUT_SHARE)
    widths = [net.architecture.head_sizes(task, level)[0] for level in net.layout.levels(task)]
    levels = [np.empty((len(chosen), width), np.float16) for width in widths]

    def keeping() -> Iterable[list[np.ndarray]]:
        start = 0
        for batch in scorer.features(task, len(images), images.take, progress):
            here = (chosen >= start) & (chosen < start + len(batch[0]))
            for kept, features in zip(levels, batch, strict=True):
                kept[here] = _float16(features[chosen[here] - start])
            start += len(batch[0])
            yield batch

    decisions: list[Decisions] = scorer.decide(task, keeping())
    rows = FeatureRows(levels, images.labels[chosen], images.digests[chosen], 0 * chosen)
    if earlier is not None:
        is_stale = digests.was_trained(earlier.digests) | among(earlier.digests, images.digests)
        earlier = earlier.select(np.flatnonzero(~is_stale))
        old = scorer.decide(task, [[features.astype(np.float32) for features in earlier.levels]])
        decisions = list(map(join, zip(decisions, old, strict=True)))
        images += _without_photos(earlier, net.tasks[task - 1].image_shape)
        rows += earlier
        rows = rows.select(_choose(rows.labels, rows.digests, HELD_OUT_SHARE))
    known = net.tasks[task - 1]
    return [Predictions(known, at, images, *each) for at, each in enumerate(decisions, 1)], rows


def _choose(labels: np.ndarray, digests: np.ndarray, share: float) -> np.ndarray:
    """Sorted positions. A photo gets a second row, its mirror image's, only once all have one."""
    classes, order = np.unique(labels), np.random.default_rng(0).permutation(len(labels))
    most = share * np.clip(MAX_ROWS // max(len(classes), 1), MIN_PER_CLASS, MAX_PER_CLASS)
    is_repeat = np.ones(len(labels), bool)
    is_repeat[np.unique(digests[order, 0], return_index=True)[1]] = False
    order = order[np.lexsort((is_repeat, labels[order]))]
    place_in_class = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return np.sort(order[place_in_class < most])


def _float16(features: np.ndarray) -> np.ndarray:
    return features.clip(-_FLOAT16_MAX, _FLOAT16_MAX).astype(np.float16)


def _without_photos(rows: FeatureRows, shape: Sequence[int]) -> Split:
    """Images that are known by their features alone. They have no name, and blank pixels."""
    count = len(rows.labels)
    blank = np.broadcast_to(np.uint8(0), (count, *shape))
    return Split(blank, rows.labels, rows.labels, [""] * count, rows.digests, np.full(count, -1))
