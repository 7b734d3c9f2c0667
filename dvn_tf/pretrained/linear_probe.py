"""A linear probe: a logistic regression on the whitened features of a frozen trunk."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

# Whitening uses the principal axes of some rows. That is exact if they are all the rows, and the
# second limit keeps any number of photos within 1 GiB.
MAX_PCA_ROWS, MAX_VALUES = 2048, 2**28
# Many channels follow a photo's brightness or contrast. No such axis may drown out the others.
MAX_EIGENVALUE = 8
CHUNK_VALUES = 2**22


def whiten(features: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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


def logistic_regression(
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
    size = max(1, CHUNK_VALUES // width)
    return (slice(start, start + size) for start in range(0, rows, size))
