"""Finds out whether a task's images may be mirrored in training, as left and right arrows may not.

A linear probe is fitted to the images as they are, and cross-validated on them and on their mirror
images. Mirroring is harmless if the probe works, and no class does clearly worse when mirrored.
Where a task has no classes, its strata stand in for them.
"""

import logging
import statistics

import numpy as np

from dvn_tf.data import Split
from dvn_tf.evaluation.cross_validation import FOLDS, Fold, blas_threads_for, folds
from dvn_tf.pretrained.linear_probe import Features
from dvn_tf.spec.targets import OneClass

MAX_IMAGES = 1500
PENALTY = 0.25
SIGNIFICANCE = 0.05
MIN_LOSS_OF_RECALL = 0.1  # Many images would show even a loss that is too small to matter.
_DIRECTIONS, _CELLS, _BATCH = 8, 4, 50

_log = logging.getLogger(__name__)


def may_mirror(task: str, images: Split, features: Features | None, seed: int) -> bool:
    """Decides, and says what it found.

    `features` has two rows for each image: its own, and then its mirror image's. Without them,
    the probe reads histograms of the images' gradients.
    """
    rng = np.random.default_rng(seed)
    chosen = np.sort(rng.permutation(len(images))[:MAX_IMAGES])
    sample = images.select(chosen)
    if features is None:
        pairs = _gradient_features(sample)
    else:
        pairs = features[np.stack([2 * chosen, 2 * chosen + 1], axis=1).ravel()]
    labels, plain, mirrored = _cross_validate(pairs, sample, rng)
    if _does_worse_mirrored(labels, plain, mirrored):
        reason = "it makes more mistakes on mirror images"
    elif not _beats_guessing(labels, plain):
        reason = "these images cannot show that mirroring does no harm"
    else:
        return True
    remedy = "To mirror anyway, end its source with ,flip=true"
    _log.info('Task "%s" trains without mirroring, since %s. %s', task, reason, remedy)
    return False


def _cross_validate(
    pairs: np.ndarray, images: Split, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each image that can be validated: its label, and whether it and its mirror are right."""
    fold_of = np.repeat(folds(images.strata, images.leak_groups(), FOLDS, rng), 2)
    labels, is_plain = np.repeat(images.strata, 2), np.arange(len(pairs)) % 2 == 0
    target = OneClass(tuple(map(str, range(labels.max() + 1))))
    correct = np.zeros(len(pairs), bool)
    with blas_threads_for(len(images)):
        for number in np.unique(fold_of[fold_of >= 0]):
            tested = np.flatnonzero(fold_of == number)
            fold = Fold(pairs, is_plain & (fold_of != number), tested, rng)
            correct[tested] = fold.fit(labels, target, PENALTY).argmax(1) == labels[tested]
    validated = fold_of[is_plain] >= 0
    return images.strata[validated], correct[is_plain][validated], correct[~is_plain][validated]


def _does_worse_mirrored(labels: np.ndarray, plain: np.ndarray, mirrored: np.ndarray) -> bool:
    """McNemar's test, on all images and on each class, with Bonferroni's correction."""
    subsets = [np.ones(len(labels), bool), *(labels == label for label in np.unique(labels))]
    critical = statistics.NormalDist().inv_cdf(1 - SIGNIFICANCE / len(subsets))
    for subset in subsets:
        lost, gained = np.sum(subset & plain & ~mirrored), np.sum(subset & ~plain & mirrored)
        needed = max(critical * np.sqrt(lost + gained), MIN_LOSS_OF_RECALL * subset.sum())
        if lost - gained > needed:
            return True
    return False


def _beats_guessing(labels: np.ndarray, correct: np.ndarray) -> bool:
    """Whether the mean recall lies over two standard errors above chance."""
    classes, counts = np.unique(labels, return_counts=True)
    if len(classes) < 2:
        return False
    chance = 1 / len(classes)
    error = np.sqrt(chance * (1 - chance) * np.sum(1 / counts)) / len(classes)
    return bool(
        np.mean([correct[labels == label].mean() for label in classes]) > chance + 2 * error
    )


def _gradient_features(images: Split) -> np.ndarray:
    """Histograms of oriented gradients and mean colours, of each image and of its mirror image."""
    rows = []
    for start in range(0, len(images), _BATCH):
        batch = images.take(np.arange(start, min(start + _BATCH, len(images)))).astype(np.float32)
        both = np.stack([_histograms(batch), _histograms(batch[:, :, ::-1])], axis=1)
        rows.append(both.reshape(2 * len(batch), -1))
    return np.concatenate(rows)


def _histograms(images: np.ndarray) -> np.ndarray:
    grey = np.pad(images.mean(axis=3), [(0, 0), (1, 1), (1, 1)], "edge")
    down, across = grey[:, 2:, 1:-1] - grey[:, :-2, 1:-1], grey[:, 1:-1, 2:] - grey[:, 1:-1, :-2]
    direction = np.rint(np.arctan2(down, across) * _DIRECTIONS / (2 * np.pi)) % _DIRECTIONS
    edges = np.hypot(down, across)[..., None] * (direction[..., None] == np.arange(_DIRECTIONS))
    cells = np.concatenate([edges, images], axis=3)
    for axis in (1, 2):
        starts = np.arange(_CELLS) * cells.shape[axis] // _CELLS
        cells = np.add.reduceat(cells, starts, axis=axis)
    whole = cells.sum(axis=(1, 2))  # These do not depend on where in the image a shape lies.
    return np.sqrt(np.hstack([cells.reshape(len(images), -1), np.tile(whole, _CELLS)]))
