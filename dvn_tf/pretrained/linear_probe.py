"""Fits a head to frozen features: a logistic regression, regularised by cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize, special
from threadpoolctl import threadpool_limits

FOLDS = 5
MAX_VALIDATION_ROWS = 4000  # rows; once some folds hold so many, the others are not fitted
PENALTIES = (
    2,
    0.25,
    0.03,
    4e-3,
    5e-4,
    6e-5,
)  # of L2 on standardised features, until the loss rises
DEFAULT_PENALTY = 0.03
# The search takes place along the principal axes of some rows. That is exact if they are all the
# rows, and the second limit keeps any number of photos within 1 GiB.
MAX_PCA_ROWS, MAX_VALUES = 2048, 2**28
# Many channels follow a photo's brightness or contrast. No such axis may drown out the others.
MAX_EIGENVALUE = 8
_CHUNK_VALUES = 2**22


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
    with threadpool_limits(1 if len(labels) <= MAX_PCA_ROWS else None, "blas"):
        return _fit(features, labels, classes, groups, np.random.default_rng(seed))


def _fit(
    features: Any, labels: np.ndarray, classes: int, groups: np.ndarray, rng: np.random.Generator
) -> Head:
    x, mean, axes = _whitened(features, rng)
    fold = folds(labels, groups, FOLDS, rng)
    used = np.searchsorted(
        np.cumsum(np.bincount(fold[fold >= 0], minlength=FOLDS)), MAX_VALIDATION_ROWS
    )
    tested = rng.permutation(np.flatnonzero((fold >= 0) & (fold <= used)))
    tested = np.sort(tested[: _CHUNK_VALUES // classes])
    counts = np.bincount(labels, minlength=classes)
    weights: np.ndarray = np.zeros((x.shape[1], min(int(used) + 1, FOLDS), classes), np.float32)
    trains = fold[:, None] != np.arange(weights.shape[1])

    best: tuple[Any, ...] = np.inf, DEFAULT_PENALTY, 1.0, np.zeros(classes), weights, None
    for penalty in PENALTIES if len(np.unique(labels[tested])) > 1 else ():
        weights = _regress(x, labels, trains, penalty, weights)
        logits = np.empty((len(tested), classes))
        for number in range(weights.shape[1]):
            mine = fold[tested] == number
            logits[mine] = x[tested[mine]] @ weights[:, number]
        loss, inverse_temperature, shift = calibrate(logits, labels[tested], counts)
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
        * _regress(x, labels, everything, penalty, weights.mean(1, keepdims=True))[:, 0]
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


def calibrate(
    logits: np.ndarray, labels: np.ndarray, counts: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """The least loss on unseen rows, and the factor and the shift of the logits that give it.

    The shift leans towards the classes with high `counts`, half-way between treating all classes
    alike and treating all photos alike.
    """
    prior = np.log(np.maximum(counts, counts[labels].min()))  # Of rarer classes, nothing is known.
    prior -= prior.mean()
    share = counts[labels] ** -0.5 / np.sum(counts[labels] ** -0.5)
    # As in Platt's scaling: without this, a fold with no mistake would ask for certainty.
    label_smoothing = 1 / (len(labels) + 2)

    def loss(values: np.ndarray) -> float:
        logs = special.log_softmax(np.exp(values[0]) * logits + values[1] * prior, axis=1)
        return -share @ (
            (1 - label_smoothing) * logs[np.arange(len(logs)), labels]
            + label_smoothing * logs.mean(1)
        )

    found = optimize.minimize(loss, [0, 0], method="L-BFGS-B", bounds=[(-2, 3), (0, 1)], tol=1e-6)
    return float(found.fun), float(np.exp(found.x[0])), found.x[1] * prior


def _whitened(features: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`(features - mean) @ axes` with a last column of ones, the mean, and the axes."""
    rows, width = features.shape
    chosen = np.sort(rng.permutation(rows)[:MAX_PCA_ROWS])
    sample = np.asarray(features[chosen] if len(chosen) < rows else features[:], np.float32)
    mean, deviation = sample.mean(0), sample.std(0)
    # A channel that hardly stirs on these photos must not be blown up for the next one.
    deviation += 0.05 * deviation.mean() + 1e-4 * np.abs(mean) + 1e-12
    sample = (sample - mean) / deviation
    wide = width > len(sample)
    variances, axes = linalg.eigh(sample @ sample.T if wide else sample.T @ sample, driver="evd")
    kept = np.flatnonzero(variances > 1e-6 * variances[-1] + 1e-6)[-(MAX_VALUES // rows) :]
    axes = sample.T @ (axes[:, kept] / np.sqrt(variances[kept])) if wide else axes[:, kept]
    axes /= deviation[:, None] * np.sqrt(1 + variances[kept] / len(sample) / MAX_EIGENVALUE)
    x = np.ones((rows, len(kept) + 1), np.float32)
    for chunk in _chunks(rows, width):
        x[chunk, :-1] = (features[chunk] - mean) @ axes
    return x, mean, axes


def _regress(
    x: np.ndarray, labels: np.ndarray, trains: np.ndarray, penalty: float, start: np.ndarray
) -> np.ndarray:
    """Weights [axis, fit, class], for several fits at once. `trains` is [row, fit]."""
    _, fits, classes = start.shape
    counts = np.stack([np.bincount(labels, each, classes) for each in trains.T], axis=1)
    share = (trains / np.maximum(counts[labels], 1) / (counts > 0).sum(0)).astype(np.float32)
    decay = np.array([penalty] * (x.shape[1] - 1) + [1e-4], np.float32)[:, None]
    # Measuring each axis by its curvature lets L-BFGS end in a few dozen steps.
    variances = np.einsum("ij,ij->j", x, x)[:, None] / len(x)
    unit = (decay + variances * 0.1 / classes) ** -0.5

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        weights = (values.reshape(len(unit), -1) * unit).astype(np.float32)
        loss, gradient = 0.5 * np.sum(decay * weights**2, dtype=np.float64), decay * weights
        for chunk in _chunks(len(x), fits * classes):
            logs = special.log_softmax((x[chunk] @ weights).reshape(-1, fits, classes), axis=2)
            true = np.arange(len(logs)), slice(None), labels[chunk]
            loss -= np.sum(share[chunk] * logs[true], dtype=np.float64)
            errors = np.exp(logs)
            errors[true] -= 1
            gradient += x[chunk].T @ (errors * share[chunk, :, None]).reshape(len(logs), -1)
        return loss, (gradient * unit).ravel().astype(float)

    first = (start.reshape(len(unit), -1) / unit).ravel()
    options = {"maxiter": 100, "maxcor": 5, "ftol": 1e-4}
    found = optimize.minimize(
        loss_and_gradient, first, jac=True, method="L-BFGS-B", options=options
    )
    return (found.x.reshape(len(unit), -1) * unit).astype(np.float32).reshape(start.shape)


def _chunks(rows: int, width: int) -> Iterator[slice]:
    size = max(1, _CHUNK_VALUES // width)
    return (slice(start, start + size) for start in range(0, rows, size))
