"""What the layers compute, as pure functions of tensors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from dvn_tf.backbones import NORM_EPSILON, PIXEL_MEAN, PIXEL_SCALE

Blocks = list[list[Any]]
"""A kernel's blocks, as [input unit][output unit]."""


class NormWeights(NamedTuple):
    """Every batch norm of a level, end to end. `statistics` is the means, then the variances."""

    scale: Any
    offset: Any
    statistics: Any

    def split(self, sizes: Sequence[int]) -> list[tuple[tf.Tensor, ...]]:
        """Each layer's scale, offset, mean and variance."""
        whole = (self.scale, self.offset, *tf.unstack(self.statistics))
        return list(zip(*(tf.split(vector, sizes) for vector in whole), strict=True))


class HeadWeights(NamedTuple):
    """A level's dense layers. `input_scale` has one weight if the features are L2-normalised."""

    input_scale: list[Any]
    kernels: list[Any]
    biases: list[Any]


def read(weights: Any) -> Any:
    """The present values of any nest of Keras variables."""
    return tf.nest.map_structure(lambda weight: tf.convert_to_tensor(weight.value), weights)


def join(tensors: Sequence[tf.Tensor], axis: int) -> tf.Tensor:
    """Concatenates, adding no op for a single tensor."""
    return tensors[0] if len(tensors) == 1 else tf.concat(tensors, axis)


def assemble(blocks: Blocks, dtype: str = "float32") -> tf.Tensor:
    """The dense kernel of these blocks alone."""
    return tf.cast(join([join(row, axis=3) for row in blocks], axis=2), dtype)


def input_layer(pixels: tf.Tensor, kernel: tf.Tensor, stride: int) -> tf.Tensor:
    """Normalises pixels of 0 to 255, and convolves them."""
    x = (tf.cast(pixels, tf.float32) - PIXEL_MEAN) / PIXEL_SCALE
    return tf.nn.conv2d(tf.cast(x, kernel.dtype), kernel, stride, "SAME")


def batch_norm(
    x: tf.Tensor, weights: Sequence[tf.Tensor], frozen: int
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Fused batch norm. The first `frozen` channels use stored statistics, the rest the batch's.

    Returns the output, and the mean and variance that it used.
    """
    scale, offset, mean, variance = weights
    fused = tf.compat.v1.nn.fused_batch_norm
    if frozen == 0:
        return fused(x, scale, offset, epsilon=NORM_EPSILON)
    if frozen == x.shape[-1]:
        y = fused(x, scale, offset, mean, variance, NORM_EPSILON, is_training=False)[0]
        return y, mean, variance
    old, new = zip(*(tf.split(t, [frozen, -1], axis=-1) for t in (x, *weights)), strict=True)
    halves = zip(batch_norm(old[0], old[1:], frozen), batch_norm(new[0], new[1:], 0), strict=True)
    y, mean, variance = (tf.concat(pair, axis=-1) for pair in halves)
    return y, mean, variance


def shortcut(x: tf.Tensor, before: Sequence[int], after: Sequence[int]) -> tf.Tensor:
    """Pools, then pads each unit apart: padding the whole would move channels between units."""
    slices = tf.split(tf.nn.avg_pool2d(x, 2, 2, "SAME"), before, axis=3)
    padded = [
        tf.pad(piece, [[0, 0], [0, 0], [0, 0], [0, new - old]])
        for piece, old, new in zip(slices, before, after, strict=True)
    ]
    return join(padded, axis=3)


def classify(maps: tf.Tensor, head: HeadWeights) -> tf.Tensor:
    """Averages the last maps, and gives float32 logits."""
    x = tf.reduce_mean(tf.cast(maps, tf.float32), axis=(1, 2))
    if head.input_scale:
        x = tf.math.l2_normalize(x, axis=-1) * head.input_scale[0]
    for index, (kernel, bias) in enumerate(zip(head.kernels, head.biases, strict=True)):
        x = tf.nn.bias_add(tf.matmul(tf.nn.relu(x) if index else x, kernel), bias)
    return x
