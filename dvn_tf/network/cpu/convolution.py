"""Convolves the batches of one group, in whichever way is quickest for their shape."""

from collections.abc import Sequence

import tensorflow as tf

from dvn_tf.network.cpu.winograd import Winograd, transform_kernel
from dvn_tf.network.operations import conv, join


def convolve(
    xs: Sequence[tf.Tensor], kernel: tf.Tensor, stride: int, centred: bool, fast: Winograd | None
) -> list[tf.Tensor]:
    """Each batch's convolution with one kernel, through `fast` where it is given and suits."""
    alike = all(x.shape[1:] == xs[0].shape[1:] for x in xs)
    if not (fast and alike and kernel.shape[0] == 3 and suits_winograd(xs[0], stride)):
        return [conv(x, kernel, stride, centred) for x in xs]
    transformed = transform_kernel(kernel, stride)
    if xs[1:] and xs[0].shape[3] >= 32 * xs[0].shape[1] // stride:
        # The kernel outweighs the maps, so all the batches go past it once.
        sizes = [tf.shape(x)[0] if x.shape[0] is None else x.shape[0] for x in xs]
        return tf.split(fast(join(xs, 0), transformed, stride), sizes)
    return [fast(x, transformed, stride) for x in xs]


def suits_winograd(x: tf.Tensor, stride: int) -> bool:
    """Its transforms grow with the map's side, and its saving with the channels.

    It rounds too coarsely for 16 bits, and on a GPU cuDNN makes this choice itself.
    """
    sides, channels = x.shape[1:3], x.shape[3]
    fits = min(sides) >= 3 * stride and channels >= max(64, 4 * max(sides) * stride)
    return fits and x.dtype == tf.float32 and not tf.config.get_visible_devices("GPU")
