"""Fits a linear probe, with its L2 penalty and its calibration chosen by cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from threadpoolctl import threadpool_limits

from dvn_tf.data import Split
from dvn_tf.evaluation.temperature import Prior, Scaling, fit_temperature
from dvn_tf.pretrained import linear_probe
from dvn_tf.pretrained.linear_probe import Features, SoftLabels, Whitening, regression
from dvn_tf.spec.targets import Target
from dvn_tf.storage.digests import Digests

FOLDS = 5
MAX_VALIDATION_ROWS = 2000  # Once some folds hold so many, the others are not fitted.
PENALTIES = (2, 0.25, 0.03, 4e-3, 5e-4, 6e-5)  # tried in turn, until the loss rises
DEFAULT_PENALTY = 0.03  # for too few images to validate on

Teach = Callable[[np.ndarray], SoftLabels]
"""Labels the rows that follow the labelled ones, having learnt from a mask of those alone."""


@dataclass(frozen=True)
class Head:
    """Logits are `features @ kernel + bias`.

    `validated` is the score in the folds, if any, and `loss` is their calibrated loss. `losses`
    and `errors` have each row's weighted share there, and 0 for a row that did not validate.
    """

    kernel: np.ndarray
    bias: np.ndarray
    penalty: float
    validated: float | None
    loss: float
    losses: np.ndarray
    errors: np.ndarray


class Fold:
    """A probe that is whitened and fitted without the rows in `validation`.

    Nor does its teacher learn from them, or they would reach the probe through the soft labels.
    """

    def __init__(
        self,
        features: Features,
        train_mask: np.ndarray,
        validation: np.ndarray,
        rng: np.random.Generator,
        teach: Teach | None = None,
    ) -> None:
        self.train_mask, self.validation = train_mask, validation
        self.soft, at_once = teach(train_mask) if teach else None, 1
        if self.soft:
            train_mask = np.concatenate([train_mask, self.soft.train_mask])
            # Unlabelled rows make each fold larger, without making the folds fewer.
            at_once = (
                min(FOLDS, -(-MAX_VALIDATION_ROWS // len(validation))) if len(validation) else 1
            )
        self.whitening = Whitening.fit(features, np.flatnonzero(train_mask), rng, at_once)
        self.x = self.whitening.apply(features)
        self.weights: np.ndarray | None = None

    def fit(self, labels: np.ndarray, target: Target, penalty: float) -> np.ndarray:
        """Fits the weights, from the last ones on, and returns the validation rows' logits."""
        start = np.zeros((self.x.shape[1], target.size)) if self.weights is None else self.weights
        self.weights = regression(
            self.x, labels, target, self.train_mask, penalty, start, self.soft
        )
        return self.x[self.validation] @ self.weights


class Rows(NamedTuple):
    """For each row of features: its label, its stratum, and the group that shares its fold.

    `tuned_on` marks the rows that the trunk itself has learnt from. Their features look easier
    than a new photo's, so they always train, and never validate.
    """

    labels: np.ndarray
    strata: np.ndarray
    groups: np.ndarray
    tuned_on: np.ndarray

    @classmethod
    def of(cls, images: Split, copies: int = 1, model: Digests | None = None) -> Self:
        """For images that each have so many rows, such as their own and their mirror image's."""
        tuned_on = images.seen_by(Digests(model.tuned if model else {}))
        columns = images.labels, images.strata, images.leak_groups(), tuned_on
        return cls(*(np.repeat(column, copies, axis=0) for column in columns))

    def select(self, rows: np.ndarray) -> Self:
        """The rows at these positions, or of this mask."""
        return type(self)(*(column[rows] for column in self))

    def followed_by(self, other: Self) -> Self:
        """These rows and then the others, with their groups kept apart."""
        other = other._replace(groups=other.groups + self.groups.max() + 1)
        return type(self)(*map(np.concatenate, zip(self, other, strict=True)))

    def folds(self, rng: np.random.Generator, count: int = FOLDS) -> np.ndarray:
        """Each row's fold of `count`, or -1 if it always trains."""
        fold_of = np.full(len(self.labels), -1)
        if (new := ~self.tuned_on).any():
            fold_of[new] = folds(self.strata[new], self.groups[new], count, rng)
        return fold_of


def fit_head(
    features: Features,
    rows: Rows,
    target: Target,
    seed: int = 0,
    teach: Teach | None = None,
    learns: np.ndarray | None = None,
) -> Head:
    """Fits and calibrates a head. `features` may be a table on the disk, read in pieces.

    With `teach`, it has further rows after the labelled ones. They train, and never validate.
    With the mask `learns`, the final weights are fitted on those labelled rows alone.
    """
    rng, count = np.random.default_rng(seed), len(rows.labels)
    with blas_threads_for(features.shape[0]):
        penalty, scaling, validation, logits = _validate(features, rows, target, rng, teach)
        learns = np.ones(count, bool) if learns is None else learns
        final = Fold(features, learns, np.arange(0), rng, teach)
        # Under a weak penalty the search stops short of the minimum, so where it starts matters.
        # This takes the folds' way there, or they would have validated another head.
        for each in [p for p in PENALTIES if penalty < p <= DEFAULT_PENALTY] + [penalty]:
            final.fit(rows.labels, target, each)
    assert final.weights is not None
    kernel, bias = final.whitening.fold_into(scaling.inverse_temperature * final.weights)
    kernel, bias = kernel.astype(np.float32), (bias + scaling.shift).astype(np.float32)
    score, losses, errors = None, np.zeros(count), np.zeros(count)
    if len(validation):
        labels, logits = rows.labels[validation], scaling.apply(logits)
        predicted = target.decide(target.activate(target.scale * logits + target.offset)).predicted
        score, weights = (
            target.scores(labels, predicted)[target.metric],
            target.probe_weights(labels),
        )
        losses[validation] = np.sum(weights * target.probe_loss(logits, labels)[0], axis=1)
        errors[validation] = weights.sum(axis=1) * target.errors(predicted, labels)
    return Head(kernel, bias, penalty, score, scaling.loss, losses, errors)


def blas_threads_for(rows: int) -> threadpool_limits:
    """On small matrices, the threads of NumPy's and SciPy's BLAS spend their time on each other."""
    return threadpool_limits(1 if rows <= linear_probe.MAX_PCA_ROWS else None, "blas")


def _validate(
    features: Features, rows: Rows, target: Target, rng: np.random.Generator, teach: Teach | None
) -> tuple[float, Scaling, np.ndarray, np.ndarray]:
    """The penalty with the least loss, its calibration, the validation rows, and their logits."""
    fold_of, fitted = rows.folds(rng), list[Fold]()
    for number in np.unique(fold_of[fold_of >= 0]):
        if sum(len(fold.validation) for fold in fitted) < MAX_VALIDATION_ROWS:
            held_out = rng.permutation(np.flatnonzero(fold_of == number))
            held_out = held_out[: linear_probe.CHUNK_VALUES // target.size]
            fitted.append(Fold(features, fold_of != number, held_out, rng, teach))
    validation = np.concatenate([np.arange(0), *(fold.validation for fold in fitted)])
    labels, photos = rows.labels[validation], len(np.unique(rows.groups[validation]))
    best: tuple[float, Scaling, np.ndarray, np.ndarray]
    best = DEFAULT_PENALTY, Scaling(1.0, np.zeros(target.size), np.inf), np.arange(0), np.zeros(0)
    if len(np.unique(labels, axis=0)) < 2:
        return best
    for penalty in PENALTIES:
        logits = np.concatenate([fold.fit(rows.labels, target, penalty) for fold in fitted])
        usual = target.usual_inverse_temperature(penalty)
        prior = Prior(usual, photos) if usual else None
        scaling = fit_temperature(logits, labels, target, rows.labels, prior)
        if scaling.loss > best[1].loss * 1.05:
            break
        if scaling.loss < best[1].loss:
            best = float(penalty), scaling, validation, logits
    return best


def folds(
    strata: np.ndarray, groups: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Each row's fold, in a stratified group k-fold split.

    The groups of a stratum that lies in one fold get -1: they always train, or it is never learnt.
    """
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    fold_of_group = np.lexsort((rng.random(len(first)), strata[first])).argsort() % count
    folds_of_stratum = np.bincount(np.unique(np.stack([strata, fold_of_group[group]]), axis=1)[0])
    fold_of_group[group[folds_of_stratum[strata] < 2]] = -1
    return fold_of_group[group]
