"""Adapts a head to the features of the integer trunk. It needs no labels, so it suits any target.

`found` has those features for the calibration images, and `exact` the float trunk's.
"""

import dataclasses

import numpy as np

from dvn_tf.export.int8.operators import Encoding, Operator

_PENALTIES = np.geomspace(0.01, 1000, 11)  # times the number of features
_LEAST_IMAGES = 8


def matched(encoding: Encoding, found: np.ndarray, exact: np.ndarray) -> Encoding:
    """What the integers stand for, by a regression of each float feature on its own integer one.

    `found` is without the encoding's factors and offsets. A feature that moves by less than a
    step keeps its factor.
    """
    x, y, step = found - found.mean(0), exact - exact.mean(0), encoding.scale**2
    factors = ((x * y).mean(0) + step * encoding.factors) / ((x * x).mean(0) + step)
    factors = factors.clip(0.1 * encoding.factors, 2 * encoding.factors)
    return encoding._replace(factors=factors, offsets=exact.mean(0) - factors * found.mean(0))


def refitted(dense: Operator, found: np.ndarray, exact: np.ndarray) -> Operator:
    """Adds a ridge regression of the error that is left in a dense layer's outputs.

    The penalty is the one with the least leave-one-out error.
    """
    if dense.kind != "conv" or len(found) < _LEAST_IMAGES:
        return dense
    errors, mean, deviation = (exact - found) @ dense.kernel[0, 0], found.mean(0), found.std(0)
    deviation += 0.05 * deviation.mean() + 1e-12
    x = (found - mean) / deviation
    variances, axes = np.linalg.eigh(x @ x.T)
    along_axes = axes.T @ errors

    def left_out_error(penalty: float) -> float:
        kept = variances / (variances + penalty)
        leverages = 1 / len(x) + axes**2 @ kept
        residuals = errors - axes @ (kept[:, None] * along_axes)
        return float(np.mean((residuals / (1 - leverages[:, None])) ** 2))

    penalty = min(x.shape[1] * _PENALTIES, key=left_out_error)
    change = x.T @ (axes @ (along_axes / (variances + penalty)[:, None])) / deviation[:, None]
    return dataclasses.replace(dense, kernel=dense.kernel + change, bias=dense.bias - mean @ change)
