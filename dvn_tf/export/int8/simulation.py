"""Runs operators in TensorFlow: as they are, or rounded as an integer engine rounds them."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import tensorflow as tf

from dvn_tf.export.int8.operators import HIGHEST, LOWEST, Encoding, Operator, Tensor
from dvn_tf.layers.windows import convolve, padded


def run(
    operators: Sequence[Operator],
    pixels: np.ndarray,
    encodings: Mapping[str, Encoding] | None = None,
) -> Iterator[tuple[Tensor, tf.Tensor]]:
    """Yields each output. With `encodings`, the operators must be the rounded ones.

    The values are then those that the engine sees, without the channels' factors and offsets.
    """
    images = operators[0].inputs[0]
    pixels = np.broadcast_to(pixels, (*pixels.shape[:3], images.channels))
    maps = {images: tf.constant(pixels, tf.float32)}
    last_reader = {tensor: op for op in operators for tensor in op.inputs}
    for op in operators:
        given = [maps[tensor] for tensor in op.inputs]
        if encodings:
            scale, zero_point, _, _ = encodings[op.output.name]
            y = _apply(_dequantised(op, encodings[op.inputs[0].name].scale), given)
            y = tf.clip_by_value(tf.round(y / scale), LOWEST - zero_point, HIGHEST - zero_point)
            y *= scale
        else:
            y = _apply(op, given)
            y = y if op.low == -math.inf else tf.maximum(y, op.low)
            y = y if op.high == math.inf else tf.minimum(y, op.high)
        maps = {tensor: x for tensor, x in maps.items() if last_reader.get(tensor, op) is not op}
        maps[op.output] = y
        yield op.output, y


def _dequantised(op: Operator, input_scale: float) -> Operator:
    if not op.has_kernel:
        return op
    kernel, bias = op.kernel * op.by_output(op.scales), op.bias * op.scales * input_scale
    return dataclasses.replace(op, kernel=kernel.astype("f4"), bias=bias.astype("f4"))


def _apply(op: Operator, given: Sequence[tf.Tensor]) -> tf.Tensor:
    x, (side, stride, centred) = given[0], op.window
    match op.kind:
        case "conv":
            return tf.nn.bias_add(convolve(x, op.kernel, stride, centred), op.bias)
        case "depthwise" if op.is_affine:
            return tf.nn.bias_add(x * op.kernel.ravel(), op.bias)
        case "depthwise":
            x, mode = padded(x, side, stride, centred)
            y = tf.nn.depthwise_conv2d(x, op.kernel, (1, stride, stride, 1), mode)
            return tf.nn.bias_add(y, op.bias)
        case "max_pool" | "average_pool":
            x, mode = padded(x, side, stride, centred)
            pool = tf.nn.max_pool2d if op.kind == "max_pool" else tf.nn.avg_pool2d
            return pool(x, side, stride, mode)
        case "add":
            return x + given[1]
        case "subtract":
            return x - given[1]
        case "multiply":
            return x * given[1]
        case "mean":
            return tf.reduce_mean(x, (1, 2), keepdims=True)
        case "sigmoid":
            return tf.sigmoid(x)
        case "l2_normalize":
            return tf.math.l2_normalize(x, axis=3)
        case "concatenate":
            return tf.concat(given, axis=3)
        case "channel_max":
            return tf.reduce_max(x, 3, keepdims=True)
