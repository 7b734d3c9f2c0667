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

from dvn_tf.layers.windows import convolve
from dvn_tf.network.cpu.threads import on_cpu
from dvn_tf.spec.steps import padding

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


class _Transform:
    """From maps to a stack of [tile, channel] matrices, one for each product; and its transpose."""

    def __init__(self, down: np.ndarray, across: np.ndarray, products: int, like: Any) -> None:
        (tall, height), (wide, width), channels = down.shape, across.shape, like.shape[-1]
        rows = tall // products
        matrices = [tf.constant(each, like.dtype) for each in (down, across, across.T, down.T)]
        # The shapes and the order that `_along_both_axes` takes. Only the batch is left open.
        there = (
            (-1, height, width * channels),
            (-1, products, rows, width, channels),
            (1, 3, 2, 0, 4),
            (products, width, -1),
            (products**2, -1, channels),
        )
        back = (
            (products, wide, -1),
            (products, width, rows, -1, channels),
            (3, 0, 2, 1, 4),
            (-1, tall, width * channels),
            (-1, height, width, channels),
        )
        self._spread = *matrices[:2], *map(tf.constant, there)
        self._gather = *matrices[2:], *map(tf.constant, back)

    def spread(self, maps: tf.Tensor) -> tf.Tensor:
        return _along_both_axes(maps, *self._spread)

    def gather(self, stack: tf.Tensor) -> tf.Tensor:
        return _along_both_axes(stack, *self._gather)


def _along_both_axes(x: tf.Tensor, first: tf.Tensor, second: tf.Tensor, *shapes: Any) -> tf.Tensor:
    before, apart, order, between, after = shapes
    x = tf.transpose(tf.reshape(tf.matmul(first, tf.reshape(x, before)), apart), order)
    return tf.reshape(tf.matmul(second, tf.reshape(x, between)), after)


def _transform_kernel(kernel: tf.Tensor, stride: int) -> tf.Tensor:
    """[3, 3, inputs, outputs] to [product, inputs, outputs]."""
    taps = _tile(stride).taps
    flat = tf.matmul(tf.constant(np.kron(taps, taps), kernel.dtype), tf.reshape(kernel, (9, -1)))
    return tf.reshape(flat, (-1, *kernel.shape[2:]))


def suits(x: tf.Tensor, kernel: tf.Tensor, stride: int) -> bool:
    """Its transforms grow with the map's side, and its saving with the channels.

    It rounds too coarsely for 16 bits, and on a GPU cuDNN makes this choice itself.
    """
    sides, channels = x.shape[1:3], x.shape[3]
    fits = min(sides) >= 3 * stride and channels >= max(64, 4 * max(sides) * stride)
    return fits and kernel.shape[0] == 3 and stride <= 2 and x.dtype == tf.float32 and on_cpu()


class Convolver:
    """Convolves within one graph, by Winograd's method where that suits.

    Start-up grows with a graph's nodes. So layers of one shape share their constants, and the
    gradient is written out, in a third of the nodes that the tape would record.
    """

    def __init__(self) -> None:
        self._transforms: dict[object, tuple[_Transform, _Transform]] = {}

    def __call__(self, x: tf.Tensor, kernel: tf.Tensor, stride: int, centred: bool) -> tf.Tensor:
        way = self.winograd if suits(x, kernel, stride) else convolve
        return way(x, kernel, stride, centred)

    def winograd(self, x: tf.Tensor, kernel: tf.Tensor, stride: int, centred: bool) -> tf.Tensor:
        """A 3 x 3 convolution."""
        key = *x.shape[1:], kernel.shape[3], stride, centred
        if key not in self._transforms:
            (down, up), (across, back) = (_axis(n, stride, centred) for n in x.shape[1:3])
            products = len(_tile(stride).taps)
            self._transforms[key] = (
                _Transform(down, across, products, x),
                _Transform(up.T, back.T, products, kernel),
            )
        inputs, outputs = self._transforms[key]

        @tf.custom_gradient
        def multiply(x: tf.Tensor, kernel: tf.Tensor) -> tuple[tf.Tensor, Any]:
            tiles = inputs.spread(x)

            def gradients(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                spread = outputs.spread(upstream)
                of_x = inputs.gather(tf.matmul(spread, kernel, transpose_b=True))
                return of_x, tf.matmul(tiles, spread, transpose_a=True)

            return outputs.gather(tf.matmul(tiles, kernel)), gradients

        return multiply(x, _transform_kernel(kernel, stride))
