"""Convolves the batches of one group, in whichever way is quickest for their shape.

On small maps with many channels, a CPU's direct convolution spends its time moving the kernel.
There, training uses Winograd's minimal filtering, written as matrix products: the same sums
from 16 multiplications for each 2 x 2 outputs instead of 36 (25 with a stride of 2).
"""

import functools
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from dvn_tf.network.layers import join

# By stride: two outputs are COMBINE @ ((SPREAD @ inputs) * (TAPS @ kernel)).
_SPREAD = {
    1: [[1, 0, -1, 0], [0, 1, 1, 0], [0, -1, 1, 0], [0, 1, 0, -1]],
    2: [[1, 0, -1, 0, 0], [0, 0, 1, 0, 0], [0, 0, -1, 0, 1], [0, 1, 0, 0, 0], [0, 0, 0, 1, 0]],
}
_TAPS = {
    1: [[1, 0, 0], [0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0, 0, 1]],
    2: [[1, 0, 0], [1, 0, 1], [0, 0, 1], [0, 1, 0], [0, 1, 0]],
}
_COMBINE = {
    1: [[1, 1, 1, 0], [0, 1, -1, -1]],
    2: [[1, 1, 0, 1, 0], [0, 1, 1, 0, 1]],
}


def convolve(
    xs: Sequence[tf.Tensor], kernel: tf.Tensor, stride: int, training: bool
) -> list[tf.Tensor]:
    """Each batch's SAME convolution with one kernel."""
    alike = all(x.shape[1:] == xs[0].shape[1:] for x in xs)
    if training and alike and _suits_winograd(xs[0].shape, kernel.shape, stride):
        sizes = [tf.shape(x)[0] if x.shape[0] is None else x.shape[0] for x in xs]
        return tf.split(winograd(join(xs, 0), kernel, stride), sizes)
    return [tf.nn.conv2d(x, kernel, stride, "SAME") for x in xs]


def _suits_winograd(x: tf.TensorShape, kernel: tf.TensorShape, stride: int) -> bool:
    """The transforms grow with the square of the map's area, the saving with the channels."""
    area = x[1] * x[2]
    return (
        not tf.config.get_visible_devices("GPU") and area <= 64 and kernel[3] >= max(64, 3 * area)
    )


@functools.cache
def _transforms(size: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis: [product, tile, input] and [output, product, tile]. Padding is left out."""
    outputs = -(-size // stride)
    tiles, before = -(-outputs // 2), max((outputs - 1) * stride + 3 - size, 0) // 2
    products, window = np.shape(_SPREAD[stride])
    spread = np.zeros((products, tiles, 2 * stride * tiles + window))
    combine = np.zeros((2 * tiles, products, tiles))
    for tile in range(tiles):
        spread[:, tile, 2 * stride * tile :][:, :window] = _SPREAD[stride]
        combine[2 * tile : 2 * tile + 2, :, tile] = _COMBINE[stride]
    return spread[:, :, before : before + size], combine[:outputs]


def winograd(x: tf.Tensor, kernel: tf.Tensor, stride: int) -> tf.Tensor:
    """`tf.nn.conv2d(x, kernel, stride, "SAME")` for a 3 x 3 kernel."""
    (_, height, width, inputs), outputs = x.shape, kernel.shape[3]
    (down, back_down), (across, back_across) = (_transforms(n, stride) for n in (height, width))
    spread = np.einsum("pth,quw->pqtuhw", down, across).reshape(-1, height * width)
    combine = np.einsum("hpt,wqu->hwpqtu", back_down, back_across).reshape(-1, len(spread))
    taps = np.kron(_TAPS[stride], _TAPS[stride])

    def apply(matrix: np.ndarray, values: tf.Tensor) -> tf.Tensor:
        return tf.matmul(tf.constant(matrix, x.dtype), tf.reshape(values, (matrix.shape[1], -1)))

    tiles = tf.reshape(apply(spread, tf.transpose(x, (1, 2, 0, 3))), (len(taps), -1, inputs))
    products = tf.matmul(tiles, tf.reshape(apply(taps, kernel), (-1, inputs, outputs)))
    y = tf.reshape(apply(combine, products), (len(back_down), len(back_across), -1, outputs))
    return tf.transpose(y, (2, 0, 1, 3))
