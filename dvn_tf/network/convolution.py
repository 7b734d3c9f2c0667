"""Convolves the batches of one group, in whichever way is quickest for their shape."""

from collections.abc import Sequence

import tensorflow as tf

from dvn_tf.network import winograd
from dvn_tf.network.operations import join


def convolve(
    xs: Sequence[tf.Tensor], kernel: tf.Tensor, stride: int, training: bool
) -> list[tf.Tensor]:
    """Each batch's SAME convolution with one kernel."""
    alike = all(x.shape[1:] == xs[0].shape[1:] for x in xs)
    tile = _winograd_tile(xs[0], stride) if training and alike else None
    if tile is None:
        return [tf.nn.conv2d(x, kernel, stride, "SAME") for x in xs]
    transformed = winograd.transform_kernel(kernel, tile, stride)
    if xs[1:] and xs[0].shape[3] >= 32 * xs[0].shape[1] // stride:
        # The kernel outweighs the maps, so all the batches go past it once.
        sizes = [tf.shape(x)[0] if x.shape[0] is None else x.shape[0] for x in xs]
        return tf.split(winograd.convolve(join(xs, 0), transformed, tile, stride), sizes)
    return [winograd.convolve(x, transformed, tile, stride) for x in xs]


def _winograd_tile(x: tf.Tensor, stride: int) -> int | None:
    """Its transforms grow with the map's side, and its saving with the channels.

    cuDNN makes this choice itself. Tiles of 4 round too coarsely for 16 bits.
    """
    side, channels = max(x.shape[1:3]), x.shape[3]
    if tf.config.get_visible_devices("GPU") or min(x.shape[1:3]) < 3 * stride:
        return None
    if x.dtype == tf.float32:
        return 4 if channels >= max(64, 4 * side * stride) else None
    return 2 if x.dtype == tf.bfloat16 and side <= 4 * stride and channels >= 128 else None
