"""A linear probe: a logistic or a robust regression on the whitened features of a frozen trunk."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, optimize

from dvn_tf.spec.targets import Target

# Whitening uses the principal axes of some rows. That is exact if they are all the rows, and the
# second limit keeps any number of photos within 1 GiB.
MAX_PCA_ROWS, MAX_VALUES = 2048, 2**28
# Many channels follow a photo's brightness or contrast. No such axis may drown out the others.
MAX_EIGENVALUE = 8
CHUNK_VALUES = 2**22

Features = Any
"""[rows, n]: an array, or anything with a `shape` that gives one for a slice or for row numbers."""


class SoftLabels(NamedTuple):
    """A teacher's outputs for the rows that follow the labelled ones, and which of them train."""

    outputs: np.ndarray
    train_mask: np.ndarray


@dataclass(frozen=True)
class Whitening:
    """Standardises features, and projects them onto principal axes whose variance is capped."""

    mean: np.ndarray
    axes: np.ndarray

    @classmethod
    def fit(
        cls, features: Features, rows: np.ndarray, rng: np.random.Generator, at_once: int = 1
    ) -> Self:
        """From these rows alone. Rows that are used to validate must not be among them.

        `at_once` is how many whitened tables will be in memory together.
        """
        chosen = np.sort(rng.permutation(rows)[:MAX_PCA_ROWS])
        sample = np.array(features[chosen], np.float32)
        mean, deviation = sample.mean(0), sample.std(0)
        # A channel that hardly varies on these photos must not be blown up for the next one.
        deviation += 0.05 * deviation.mean() + 1e-4 * np.abs(mean) + 1e-12
        sample -= mean
        sample /= deviation
        is_wide = sample.shape[1] > len(sample)  # Then the Gram matrix is the smaller problem.
        products = sample @ sample.T if is_wide else sample.T @ sample
        eigenvalues, axes = linalg.eigh(products, driver="evd")
        kept = np.flatnonzero(eigenvalues > 1e-6 * eigenvalues[-1] + 1e-6)
        kept = kept[-(MAX_VALUES // at_once // features.shape[0]) :]
        eigenvalues, axes = eigenvalues[kept], axes[:, kept]
        axes /= np.sqrt(1 + eigenvalues / len(sample) / MAX_EIGENVALUE)
        if is_wide:
            axes = sample.T @ (axes / np.sqrt(eigenvalues))
        axes /= deviation[:, None]
        return cls(mean, axes)

    def apply(self, features: Features) -> np.ndarray:
        """All rows, whitened, with a last column of ones for the bias."""
        rows, width = features.shape
        x = np.ones((rows, self.axes.shape[1] + 1), np.float32)
        for chunk in _chunks(rows, width):
            x[chunk, :-1] = (features[chunk] - self.mean) @ self.axes
        return x

    def fold_into(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kernel and the bias that give, from raw features, what `weights` do from whitened."""
        kernel = self.axes @ weights[:-1]
        return kernel, weights[-1] - self.mean.astype(np.float64) @ kernel


def regression(
    x: np.ndarray,
    labels: np.ndarray,
    target: Target,
    train_mask: np.ndarray,
    penalty: float,
    start: np.ndarray,
    soft: SoftLabels | None = None,
) -> np.ndarray:
    """The weights [axis, output] that minimise the target's loss on the rows of `train_mask`.

    `penalty` is the strength of the L2 term, and `start` is where the search begins.
    """
    parts = [(slice(len(labels)), labels)]
    if soft:
        parts.append((slice(len(labels), None), soft.outputs))
        labels = np.concatenate([labels, target.decide(soft.outputs).predicted])
        train_mask = np.concatenate([train_mask, soft.train_mask])
    trained = target.probe_weights(labels[train_mask])
    row_weights = np.zeros((len(x), trained.shape[1]), np.float32)
    row_weights[train_mask] = trained
    decay = np.array([penalty] * (x.shape[1] - 1) + [1e-4], np.float32)[:, None]
    # Scaling each axis by its curvature lets L-BFGS end in a few dozen steps.
    variances = np.einsum("ij,ij->j", x, x)[:, None] / len(x)
    scale = (decay + variances * 0.1 / target.size) ** -0.5

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        weights = (values.reshape(start.shape) * scale).astype(np.float32)
        loss, gradient = 0.5 * np.sum(decay * weights**2, dtype=np.float64), decay * weights
        for part, wanted in parts:
            for chunk in _chunks(len(wanted), target.size):
                rows, weighing = x[part][chunk], row_weights[part][chunk]
                losses, slopes = target.probe_loss(rows @ weights, wanted[chunk])
                loss += np.sum(weighing * losses, dtype=np.float64)
                gradient += rows.T @ (slopes * weighing)
        return loss, (gradient * scale).ravel().astype(float)

    options = {"maxiter": 100, "maxcor": 5, "ftol": 1e-4}
    found = optimize.minimize(
        loss_and_gradient, (start / scale).ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return (found.x.reshape(start.shape) * scale).astype(np.float32)


def _chunks(rows: int, width: int) -> Iterator[slice]:
    size = max(1, CHUNK_VALUES // width)
    return (slice(start, start + size) for start in range(0, rows, size))
