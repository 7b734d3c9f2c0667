"""Fits the weights of `layers.UnknownDetector`, from a task's own photos alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dvn_tf.evaluation.cross_validation import Rows
from dvn_tf.pretrained.linear_probe import Features

MAX_ROWS = 6000


@dataclass(frozen=True)
class Prototypes:
    """The means of some groups of photos, in standardised features."""

    mean: np.ndarray
    scale: np.ndarray
    centres: np.ndarray

    @classmethod
    def fit(cls, features: np.ndarray, strata: np.ndarray, count: int) -> Self:
        """One for each of the `count` largest strata. Repeats fill any places that are left."""
        mean, deviation = features.mean(axis=0), features.std(axis=0)
        # A channel that hardly varies on these photos must not decide alone.
        scale = 1 / (deviation + 0.05 * deviation.mean() + 1e-4 * np.abs(mean) + 1e-6)
        names, sizes = np.unique(strata, return_counts=True)
        largest = np.resize(names[np.argsort(-sizes, kind="stable")], count)
        centres = np.stack([features[strata == name].mean(axis=0) for name in largest])
        return cls(mean, scale, (centres - mean) * scale)

    def distances(self, features: np.ndarray) -> np.ndarray:
        """Each row's squared distance to the nearest prototype."""
        z = (features - self.mean) * self.scale
        nearest = (2 * z @ self.centres.T - np.sum(self.centres**2, axis=1)).max(axis=1)
        return np.sum(z * z, axis=1) - nearest


def fit_detector(
    features: Features,
    rows: Rows,
    width: int,
    prototypes: int,
    share: float,
    seed: int = 0,
    ignored: int = 0,
) -> list[np.ndarray]:
    """A level's weights, such that about `share` of the task's new photos are turned away.

    The threshold is a quantile of the distances in cross-validation. `width` counts the last
    features, which the detector reads. The last `ignored` of those get weights of 0.
    """
    rng = np.random.default_rng(seed)
    chosen = _sample(rows.strata, rng)
    pieces = np.array_split(chosen, math.ceil(len(chosen) / 500))
    x = np.concatenate([features[piece][:, -width : -ignored or None] for piece in pieces])
    strata, groups = rows.strata[chosen], rows.groups[chosen]
    fold_of, distances = rows.select(chosen).folds(rng), [np.empty(0)]
    for number in np.unique(fold_of[fold_of >= 0]):
        others = Prototypes.fit(x[fold_of != number], strata[fold_of != number], prototypes)
        distances.append(others.distances(x[fold_of == number]))
    photos = len(np.unique(groups[fold_of >= 0]))
    final = Prototypes.fit(x, strata, prototypes)
    # A distance of 1 becomes the threshold. With nothing to validate on, no photo is turned away.
    factor = _threshold(np.concatenate(distances), photos, share) ** -0.5 if photos else 0.0
    mean, scale = (np.pad(each, (0, ignored)) for each in (final.mean, final.scale))
    centres = np.pad(final.centres, [(0, 0), (0, ignored)])
    return rescaled([mean, scale, 2 * centres.T, -np.sum(centres**2, axis=1)], factor)


def rescaled(weights: Sequence[np.ndarray], factor: float) -> list[np.ndarray]:
    """A detector's weights, with its distances multiplied by the square of `factor`."""
    mean, scale, kernel, bias = map(np.asarray, weights)
    return [mean, factor * scale, factor * kernel, factor**2 * bias]


def is_unknown(weights: Sequence[np.ndarray], features: np.ndarray) -> np.ndarray:
    """Which rows a detector with these weights turns away."""
    mean, scale, kernel, bias = weights
    z = (features - mean) * scale
    return np.sum(z * z, axis=1) - (z @ kernel + bias).max(axis=1) > 1


def _sample(strata: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Up to about `MAX_ROWS` rows, with some of every stratum."""
    order = rng.permutation(len(strata))
    _, first_of_each = np.unique(strata[order], return_index=True)
    return np.unique(np.concatenate([order[:MAX_ROWS], order[first_of_each]]))


def _threshold(distances: np.ndarray, photos: int, share: float) -> float:
    """The conformal quantile. Where the photos are too few to have one, the largest is raised."""
    quantile = (1 - share) * (photos + 1) / photos
    margin = max(1, 1 / (share * (photos + 1))) ** 0.5
    return max(float(np.quantile(distances, min(quantile, 1))) * margin, 1e-6)
