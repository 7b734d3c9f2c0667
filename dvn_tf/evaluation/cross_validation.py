"""Fits a linear probe, with its L2 penalty and its calibration chosen by cross-validation."""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from dvn_tf.evaluation.temperature import Prior, Scaling, fit_temperature
from dvn_tf.pretrained import linear_probe
from dvn_tf.pretrained.linear_probe import Features, Whitening, logistic_regression

FOLDS = 5
MAX_VALIDATION_ROWS = 2000  # Once some folds hold so many, the others are not fitted.
# The L2 penalties, tried in turn until the loss rises, each with the inverse temperature that it
# usually needs for five classes. With few photos, that is a better guess than the folds' own.
PENALTIES = {2: 3.0, 0.25: 1.5, 0.03: 1.0, 4e-3: 0.75, 5e-4: 0.6, 6e-5: 0.5}
DEFAULT_PENALTY = 0.03  # for too few images to validate on


@dataclass(frozen=True)
class Head:
    """Logits are `features @ kernel + bias`. `validated` is the accuracy in the folds, if any."""

    kernel: np.ndarray
    bias: np.ndarray
    penalty: float
    validated: float | None


class Fold:
    """A probe that is whitened and fitted without the rows in `validation`."""

    def __init__(
        self,
        features: Features,
        train_mask: np.ndarray,
        validation: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.train_mask, self.validation = train_mask, validation
        self.whitening = Whitening.fit(features, np.flatnonzero(train_mask), rng)
        self.x = self.whitening.apply(features)
        self.weights: np.ndarray | None = None

    def fit(self, labels: np.ndarray, classes: int, penalty: float) -> np.ndarray:
        """Fits the weights, from the last ones on, and returns the validation rows' logits."""
        start = np.zeros((self.x.shape[1], classes)) if self.weights is None else self.weights
        self.weights = logistic_regression(self.x, labels, self.train_mask, penalty, start)
        return self.x[self.validation] @ self.weights


def fit_head(
    features: Features,
    labels: np.ndarray,
    classes: int,
    groups: np.ndarray | None = None,
    seed: int = 0,
) -> Head:
    """Every class counts the same, however few its rows. The probabilities are calibrated.

    Args:
        features: [rows, n]. A table on the disk is read in pieces.
        labels: Each row's class.
        classes: How many there are.
        groups: Rows with one number, such as a photo and its mirror image, share a fold.
        seed: Decides the folds.
    """
    rng, groups = np.random.default_rng(seed), np.arange(len(labels)) if groups is None else groups
    with blas_threads_for(len(labels)):
        penalty, scaling, accuracy = _validate(features, labels, classes, groups, rng)
        final = Fold(features, np.ones(len(labels), bool), np.arange(0), rng)
        final.fit(labels, classes, penalty)
    assert final.weights is not None
    kernel, bias = final.whitening.fold_into(scaling.inverse_temperature * final.weights)
    return Head(
        kernel.astype(np.float32), (bias + scaling.shift).astype(np.float32), penalty, accuracy
    )


def blas_threads_for(rows: int) -> threadpool_limits:
    """On small matrices, the threads of NumPy's and SciPy's BLAS spend their time on each other."""
    return threadpool_limits(1 if rows <= linear_probe.MAX_PCA_ROWS else None, "blas")


def _validate(
    features: Features,
    labels: np.ndarray,
    classes: int,
    groups: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, Scaling, float | None]:
    """The penalty with the least loss in the folds, its calibration, and its accuracy there."""
    fold_of, fitted = folds(labels, groups, FOLDS, rng), list[Fold]()
    for number in np.unique(fold_of[fold_of >= 0]):
        if sum(len(fold.validation) for fold in fitted) < MAX_VALIDATION_ROWS:
            rows = rng.permutation(np.flatnonzero(fold_of == number))
            rows = rows[: linear_probe.CHUNK_VALUES // classes]
            fitted.append(Fold(features, fold_of != number, rows, rng))
    validation = np.concatenate([np.arange(0), *(fold.validation for fold in fitted)])
    best: tuple[float, Scaling, float | None]
    best = DEFAULT_PENALTY, Scaling(1.0, np.zeros(classes), np.inf), None
    if len(np.unique(labels[validation])) < 2:
        return best
    counts, photos = np.bincount(labels, minlength=classes), len(np.unique(groups[validation]))
    for penalty, usual in PENALTIES.items():
        logits = np.concatenate([fold.fit(labels, classes, penalty) for fold in fitted])
        # More classes each get less of the loss's weight, so the penalty shrinks their logits more.
        prior = Prior(usual * (min(max(classes, 5), 20) / 5) ** 0.4, photos)
        scaling = fit_temperature(logits, labels[validation], counts, prior)
        if scaling.loss > best[1].loss * 1.05:
            break
        if scaling.loss < best[1].loss:
            predicted = (scaling.inverse_temperature * logits + scaling.shift).argmax(1)
            best = float(penalty), scaling, float(np.mean(predicted == labels[validation]))
    return best


def folds(
    labels: np.ndarray, groups: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Each row's fold, in a stratified group k-fold split.

    The groups of a class that lies in one fold get -1: they always train, or it is never learnt.
    """
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    fold_of_group = np.lexsort((rng.random(len(first)), labels[first])).argsort() % count
    folds_of_class = np.bincount(np.unique(np.stack([labels, fold_of_group[group]]), axis=1)[0])
    fold_of_group[group[folds_of_class[labels] < 2]] = -1
    return fold_of_group[group]
