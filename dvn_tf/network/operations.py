"""What the layers compute, as pure functions of tensors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from dvn_tf.spec.backbones import Backbone, Step, padding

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


def disassemble(kernel: tf.Tensor, like: Blocks) -> list[tf.Tensor]:
    """A dense kernel's blocks, row by row. It takes far fewer nodes than `assemble`'s gradient."""

    def split(whole: tf.Tensor, parts: Sequence[Any], axis: int) -> list[tf.Tensor]:
        sizes = [part.shape[axis] for part in parts]
        if len(sizes) == 1:
            return [whole]
        return tf.split(whole, len(sizes) if len(set(sizes)) == 1 else sizes, axis)

    rows = split(kernel, [row[0] for row in like], axis=2)
    return [block for row in rows for block in split(row, like[0], axis=3)]


def explicit_padding(
    sizes: Sequence[int], side: int, stride: int, centred: bool
) -> list[tuple[int, int]] | None:
    """Each axis's padding, unless it is what TensorFlow's SAME gives."""
    sides = [padding(size, side, stride, centred) for size in sizes]
    return sides if any(before > after for before, after in sides) else None


def _padded(x: tf.Tensor, side: int, stride: int, centred: bool) -> tuple[tf.Tensor, str]:
    sizes = x.shape[1:3]
    # On maps smaller than the window, oneDNN's own padding makes a kernel's gradient very slow.
    if min(sizes) >= side and not explicit_padding(sizes, side, stride, centred):
        return x, "SAME"
    sides = [padding(size, side, stride, centred) for size in sizes]
    return tf.pad(x, [(0, 0), *sides, (0, 0)]), "VALID"


def conv(x: tf.Tensor, kernel: tf.Tensor, stride: int, centred: bool) -> tf.Tensor:
    """A direct convolution."""
    if kernel.shape[0] == 1 < stride:
        # oneDNN crashes in the gradient of a strided 1 x 1 convolution with few channels.
        x, stride = x[:, ::stride, ::stride], 1
    x, mode = _padded(x, kernel.shape[0], stride, centred)
    return tf.nn.conv2d(x, kernel, stride, mode)


def max_pool(x: tf.Tensor, step: Step, centred: bool) -> tf.Tensor:
    """Padding with zeros changes no maximum, as the maps are never negative."""
    x, mode = _padded(x, step.kernel, step.stride, centred)
    return tf.nn.max_pool2d(x, step.kernel, step.stride, mode)


def windows(x: tf.Tensor, step: Step) -> tf.Tensor:
    """What each output of a centred convolution sees, flattened as its kernel is."""
    x, mode = _padded(x, step.kernel, step.stride, centred=True)
    sizes, strides = ([1, n, n, 1] for n in (step.kernel, step.stride))
    return tf.image.extract_patches(x, sizes, strides, [1] * 4, mode)


def normalised(backbone: Backbone, pixels: tf.Tensor) -> tf.Tensor:
    """Pixels of 0 to 255 as the input layer takes them."""
    return (tf.cast(pixels, tf.float32) - backbone.pixel_mean) / backbone.pixel_scale


def batch_norm(
    x: tf.Tensor, weights: Sequence[tf.Tensor], frozen: int, epsilon: float
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Fused batch norm. The first `frozen` channels use stored statistics, the rest the batch's.

    Returns the output, and the mean and variance that it used.
    """
    scale, offset, mean, variance = weights
    fused = tf.compat.v1.nn.fused_batch_norm
    if frozen == 0:
        return fused(x, scale, offset, epsilon=epsilon)
    if frozen == x.shape[-1]:
        y = fused(x, scale, offset, mean, variance, epsilon, is_training=False)[0]
        return y, mean, variance
    old, new = zip(*(tf.split(t, [frozen, -1], axis=-1) for t in (x, *weights)), strict=True)
    halves = batch_norm(old[0], old[1:], frozen, epsilon), batch_norm(new[0], new[1:], 0, epsilon)
    y, mean, variance = (tf.concat(pair, axis=-1) for pair in zip(*halves, strict=True))
    return y, mean, variance


def shortcut(x: tf.Tensor, before: Sequence[int], after: Sequence[int]) -> tf.Tensor:
    """Pools, then pads each unit apart: padding the whole would move channels between units."""
    slices = tf.split(tf.nn.avg_pool2d(x, 2, 2, "SAME"), before, axis=3)
    pieces = [
        tf.pad(piece, [[0, 0], [0, 0], [0, 0], [0, new - old]])
        for piece, old, new in zip(slices, before, after, strict=True)
    ]
    return join(pieces, axis=3)


def classify(maps: tf.Tensor, head: HeadWeights) -> tf.Tensor:
    """Averages the last maps, and gives float32 logits."""
    x = tf.reduce_mean(tf.cast(maps, tf.float32), axis=(1, 2))
    if head.input_scale:
        x = tf.math.l2_normalize(x, axis=-1) * head.input_scale[0]
    for index, (kernel, bias) in enumerate(zip(head.kernels, head.biases, strict=True)):
        x = tf.nn.bias_add(tf.matmul(tf.nn.relu(x) if index else x, kernel), bias)
    return x
