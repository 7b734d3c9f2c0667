"""Padding for the layers that slide a window, in TensorFlow and in stock Keras."""

from collections.abc import Sequence

import keras
import tensorflow as tf

from dvn_tf.spec.steps import padding

FLOAT32 = {"dtype": "float32"}  # for stock layers, whatever Keras' global policy is


def _sides(sizes: Sequence[int], side: int, stride: int, centred: bool) -> list[tuple[int, int]]:
    """Each axis's padding, or none where TensorFlow's SAME gives it."""
    if None in sizes:
        return [(side // 2, (side - 1) // 2)] * 2 if centred else []
    sides = [padding(size, side, stride, centred) for size in sizes]
    # On maps smaller than the window, oneDNN's own padding makes a kernel's gradient very slow.
    return sides if min(sizes) < side or any(before > after for before, after in sides) else []


def padded(x: tf.Tensor, side: int, stride: int, centred: bool) -> tuple[tf.Tensor, str]:
    """The maps, and the padding mode that then leaves ceil(size / stride) windows."""
    sides = _sides(x.shape[1:3], side, stride, centred)
    return (tf.pad(x, [(0, 0), *sides, (0, 0)]), "VALID") if sides else (x, "SAME")


def keras_padded(
    x: keras.KerasTensor, side: int, stride: int, centred: bool
) -> tuple[keras.KerasTensor, str]:
    """`padded`, from stock layers."""
    sides = _sides(x.shape[1:3], side, stride, centred)
    return (keras.layers.ZeroPadding2D(sides, **FLOAT32)(x), "valid") if sides else (x, "same")


def convolve(x: tf.Tensor, kernel: tf.Tensor, stride: int, centred: bool) -> tf.Tensor:
    """A direct convolution."""
    if kernel.shape[0] == 1 < stride:
        # oneDNN crashes in the gradient of a strided 1 x 1 convolution with few channels.
        x, stride = x[:, ::stride, ::stride], 1
    x, mode = padded(x, kernel.shape[0], stride, centred)
    return tf.nn.conv2d(x, kernel, stride, mode)
