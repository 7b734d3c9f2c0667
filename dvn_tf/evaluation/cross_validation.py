"""Fits a linear probe, with its L2 penalty and its calibration chosen by cross-validation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dvn_tf.evaluation.temperature import fit_temperature
from dvn_tf.pretrained import linear_probe

FOLDS = 5
MAX_VALIDATION_ROWS = 4000  # Once some folds hold so many, the others are not fitted.
PENALTIES = (2, 0.25, 0.03, 4e-3, 5e-4, 6e-5)  # tried in turn, until the loss rises
DEFAULT_PENALTY = 0.03  # for too few images to validate on


@dataclass(frozen=True)
class Head:
    """Logits are `features @ kernel + bias`. `validated` is the accuracy in the folds, if any."""

    kernel: np.ndarray
    bias: np.ndarray
    penalty: float
    validated: float | None


def fit_head(
    features: Any, labels: np.ndarray, classes: int, groups: np.ndarray | None = None, seed: int = 0
) -> Head:
    """Every class counts the same, however few its rows. The probabilities are calibrated.

    Args:
        features: [rows, n], as an array or a data set of h5py, which is read in pieces.
        labels: Each row's class.
        classes: How many there are.
        groups: Rows with one number, such as a photo and its mirror image, share a fold.
        seed: Decides the folds.
    """
    groups = np.arange(len(labels)) if groups is None else groups
    # On small matrices, the threads of NumPy's and SciPy's BLAS spend their time on each other.
    with threadpool_limits(1 if len(labels) <= linear_probe.MAX_PCA_ROWS else None, "blas"):
        return _fit(features, labels, classes, groups, np.random.default_rng(seed))


def _fit(
    features: Any, labels: np.ndarray, classes: int, groups: np.ndarray, rng: np.random.Generator
) -> Head:
    x, mean, axes = linear_probe.whiten(features, rng)
    fold = folds(labels, groups, FOLDS, rng)
    used = np.searchsorted(
        np.cumsum(np.bincount(fold[fold >= 0], minlength=FOLDS)), MAX_VALIDATION_ROWS
    )
    tested = rng.permutation(np.flatnonzero((fold >= 0) & (fold <= used)))
    tested = np.sort(tested[: linear_probe.CHUNK_VALUES // classes])
    counts = np.bincount(labels, minlength=classes)
    weights: np.ndarray = np.zeros((x.shape[1], min(int(used) + 1, FOLDS), classes), np.float32)
    trains = fold[:, None] != np.arange(weights.shape[1])

    best: tuple[Any, ...] = np.inf, DEFAULT_PENALTY, 1.0, np.zeros(classes), weights, None
    for penalty in PENALTIES if len(np.unique(labels[tested])) > 1 else ():
        weights = linear_probe.logistic_regression(x, labels, trains, penalty, weights)
        logits = np.empty((len(tested), classes))
        for number in range(weights.shape[1]):
            mine = fold[tested] == number
            logits[mine] = x[tested[mine]] @ weights[:, number]
        loss, inverse_temperature, shift = fit_temperature(logits, labels[tested], counts)
        if loss > best[0] * 1.05:
            break
        if loss >= best[0]:
            continue
        right = float(np.mean((inverse_temperature * logits + shift).argmax(1) == labels[tested]))
        best = loss, penalty, inverse_temperature, shift, weights, right
    _, penalty, inverse_temperature, shift, weights, right = best

    everything = np.ones((len(x), 1), bool)
    final = (
        inverse_temperature
        * linear_probe.logistic_regression(
            x, labels, everything, penalty, weights.mean(1, keepdims=True)
        )[:, 0]
    )
    kernel = axes @ final[:-1]
    bias = final[-1] + shift - mean.astype(np.float64) @ kernel
    return Head(kernel.astype(np.float32), bias.astype(np.float32), float(penalty), right)


def folds(
    labels: np.ndarray, groups: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Each row's fold. Whole groups are dealt out, class by class.

    The groups of a class that lies in one fold get -1: they always train, or it is never learnt.
    """
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    dealt = np.lexsort((rng.random(len(first)), labels[first])).argsort() % count
    folds_of_class = np.bincount(np.unique(np.stack([labels, dealt[group]]), axis=1)[0])
    dealt[group[folds_of_class[labels] < 2]] = -1
    return dealt[group]
