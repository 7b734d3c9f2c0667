"""Winograd's minimal filtering for 3 x 3 kernels, written as matrix products.

Along one axis, a tile of outputs is `combine @ ((spread @ inputs) * (taps @ kernel))`. With tiles
of 4 x 4 that takes 36 multiplications instead of 144, or 81 with a stride of 2. It is the same
sum, so only the rounding differs. See Lavin and Gray, "Fast Algorithms for Convolutional Neural
Networks" (2016).
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from dvn_tf.backbones import padding

TILE = 4
# Where the Toom-Cook construction evaluates its polynomials. These round least.
_POINTS = (0, 1, -1, 0.5, -2)


class _Tile(NamedTuple):
    spread: np.ndarray  # [product, input]
    taps: np.ndarray  # [product, tap]
    combine: np.ndarray  # [output, product]


def _toom_cook(outputs: int, taps: int) -> _Tile:
    products = outputs + taps - 1

    def powers(count: int) -> np.ndarray:
        finite = np.vander(_POINTS[: products - 1], count, increasing=True)
        return np.vstack([finite, np.eye(count)[-1]])

    return _Tile(np.linalg.inv(powers(products)).T, powers(taps), powers(outputs).T)


@functools.cache
def _tile(stride: int) -> _Tile:
    if stride == 1:
        return _toom_cook(TILE, 3)
    # The outer taps meet the even inputs. The middle one meets the odd inputs, directly.
    even, products = _toom_cook(TILE, 2), 2 * TILE + 1
    spread, taps = np.zeros((products, products)), np.zeros((products, 3))
    spread[: TILE + 1, 0::2], spread[TILE + 1 :, 1::2] = even.spread, np.eye(TILE)
    taps[: TILE + 1, 0::2], taps[TILE + 1 :, 1] = even.taps, 1
    return _Tile(spread, taps, np.hstack([even.combine, np.eye(TILE)]))


@functools.cache
def _axis(size: int, stride: int, centred: bool) -> tuple[np.ndarray, np.ndarray]:
    """[product and tile, input] and [output, product and tile]. Padding is left implicit."""
    one, outputs = _tile(stride), -(-size // stride)
    tiles, before = -(-outputs // TILE), padding(size, 3, stride, centred)[0]
    products, window = one.spread.shape
    spread = np.zeros((products, tiles, TILE * stride * tiles + window))
    combine = np.zeros((TILE * tiles, products, tiles))
    for at in range(tiles):
        spread[:, at, TILE * stride * at :][:, :window] = one.spread
        combine[TILE * at : TILE * (at + 1), :, at] = one.combine
    inside = spread[:, :, before : before + size]
    return inside.reshape(-1, size), combine[:outputs].reshape(outputs, -1)


def _times(matrix: np.ndarray, values: tf.Tensor) -> tf.Tensor:
    """A constant matrix times each of a stack. The stock gradient would find the matrix's too."""

    @tf.custom_gradient
    def product(values: tf.Tensor) -> tuple[tf.Tensor, Any]:
        def back(upstream: tf.Tensor) -> tf.Tensor:
            return tf.matmul(tf.constant(matrix.T, values.dtype), upstream)

        return tf.matmul(tf.constant(matrix, values.dtype), values), back

    return product(values)


def transform_kernel(kernel: tf.Tensor, stride: int) -> tf.Tensor:
    """[3, 3, inputs, outputs] to [product, inputs, outputs]."""
    taps = _tile(stride).taps
    flat = _times(np.kron(taps, taps), tf.reshape(kernel, (9, -1)))
    return tf.reshape(flat, (-1, *kernel.shape[2:]))


def convolve(x: tf.Tensor, transformed: tf.Tensor, stride: int, centred: bool = False) -> tf.Tensor:
    """The convolution, given the transformed kernel."""
    (batch, height, width, inputs), outputs = x.shape, transformed.shape[2]
    batch = tf.shape(x)[0] if batch is None else batch
    (down, back_down), (across, back_across) = (_axis(n, stride, centred) for n in (height, width))
    products, new_width = len(_tile(stride).taps), len(back_across)
    rows = len(down) // products

    y = _times(down, tf.reshape(x, (batch, height, width * inputs)))
    y = tf.transpose(tf.reshape(y, (batch, products, rows, width, inputs)), (1, 3, 2, 0, 4))
    y = _times(across, tf.reshape(y, (products, width, -1)))
    y = tf.matmul(tf.reshape(y, (products**2, -1, inputs)), transformed)
    y = _times(back_across, tf.reshape(y, (products, len(across), -1)))
    y = tf.transpose(tf.reshape(y, (products, new_width, rows, batch, outputs)), (3, 0, 2, 1, 4))
    y = _times(back_down, tf.reshape(y, (batch, len(down), new_width * outputs)))
    return tf.reshape(y, (batch, len(back_down), new_width, outputs))
