"""Turns one (task, level) into a stock Keras model that holds only its own weights."""

import collections
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from dvn_tf.network.layers import Head
from dvn_tf.network.operations import assemble, explicit_padding, read
from dvn_tf.spec.backbones import Backbone

if TYPE_CHECKING:
    from dvn_tf.network.model import VirtualNetwork

_FLOAT32 = {"dtype": "float32"}  # whatever Keras' global policy is


def level_norms(net: "VirtualNetwork", task: int, level: int) -> dict[int, list[np.ndarray]]:
    """The scale, offset, mean and variance of each `norm` step, by its position."""
    norms, positions = net.norms[task, level], net.architecture.backbone.positions("norm")
    layers = zip(positions, read(norms.active()).split(norms.sizes), strict=True)
    return {position: [vector.numpy() for vector in vectors] for position, vectors in layers}


def affine(norm: Sequence[np.ndarray], epsilon: float) -> tuple[np.ndarray, np.ndarray]:
    """The gain and shift that a batch norm comes to once its statistics are fixed."""
    scale, offset, mean, variance = norm
    gain = scale / np.sqrt(variance + epsilon)
    return gain, offset - gain * mean


def foldable(backbone: Backbone) -> dict[int, int]:
    """The position of each convolution that feeds only a batch norm, with that norm's."""
    readers = collections.Counter(source for step in backbone.steps for source in step.inputs)
    sources = {backbone.steps[at].inputs[0]: at for at in backbone.positions("norm")}
    return {
        source: at
        for source, at in sources.items()
        if backbone.steps[source].op in ("input", "conv") and readers[source] == 1
    }


def extract(net: "VirtualNetwork", task: int, level: int) -> keras.Model:
    """The model takes float32 pixels from 0 to 255, and gives logits."""
    architecture, backbone = net.architecture, net.architecture.backbone
    units = tuple(sorted(net.layout.units(task, level)))
    norms, folds = level_norms(net, task, level), foldable(backbone)

    images = keras.Input(architecture.task(task).image_shape, name="images", **_FLOAT32)
    maps: list[keras.KerasTensor] = []
    for position, step in enumerate(backbone.steps):
        x = maps[step.inputs[0]] if step.inputs else _normalised(backbone, images)
        match step.op:
            case "input" | "conv":
                layer = net.convs[position] if step.inputs else net.input_layers[task]
                weights = [assemble(read(layer.active(units))).numpy()]
                if position in folds:
                    gain, shift = affine(norms[folds[position]], backbone.norm_epsilon)
                    weights = [weights[0] * gain, shift]
                side, _, _, filters = weights[0].shape
                x, mode = _padded(x, side, layer.stride, backbone.classic)
                conv = keras.layers.Conv2D(
                    filters, side, layer.stride, mode, use_bias=position in folds, **_FLOAT32
                )
                y = _apply(conv, x, weights)
            case "norm":
                norm = keras.layers.BatchNormalization(epsilon=backbone.norm_epsilon, **_FLOAT32)
                y = x if step.inputs[0] in folds else _apply(norm, x, norms[position])
            case "pool":
                x, mode = _padded(x, step.kernel, step.stride, backbone.classic)
                y = keras.layers.MaxPooling2D(step.kernel, step.stride, mode, **_FLOAT32)(x)
            case "shortcut":
                before = architecture.channels(task, level, backbone.input_width(position))
                after = architecture.channels(task, level, step.width)
                y = _shortcut(x, list(before.values()), list(after.values()))
            case "add":
                y = keras.layers.Add(**_FLOAT32)([x, maps[step.inputs[1]]])
        maps.append(keras.layers.ReLU(**_FLOAT32)(y) if step.relu else y)
    features = keras.layers.GlobalAveragePooling2D(**_FLOAT32)(maps[-1])
    logits = _head(net.heads[task, level], features)
    return keras.Model(images, logits, name=f"task{task}_level{level}", **_FLOAT32)


def _apply(layer: keras.Layer, x: keras.KerasTensor, weights: Sequence[Any]) -> keras.KerasTensor:
    y = layer(x)
    layer.set_weights(weights)
    return y


def _normalised(backbone: Backbone, x: keras.KerasTensor) -> keras.KerasTensor:
    mean, scale = np.asarray(backbone.pixel_mean), np.asarray(backbone.pixel_scale)
    if mean.size > x.shape[3]:
        x = keras.layers.Concatenate(**_FLOAT32)([x] * mean.size)
    return keras.layers.Rescaling((1 / scale).tolist(), (-mean / scale).tolist(), **_FLOAT32)(x)


def _padded(
    x: keras.KerasTensor, side: int, stride: int, centred: bool
) -> tuple[keras.KerasTensor, str]:
    sides = explicit_padding(x.shape[1:3], side, stride, centred)
    return (keras.layers.ZeroPadding2D(sides, **_FLOAT32)(x), "valid") if sides else (x, "same")


def _shortcut(x: keras.KerasTensor, before: list[int], after: list[int]) -> keras.KerasTensor:
    x = keras.layers.AveragePooling2D(2, padding="same", **_FLOAT32)(x)
    edges = np.cumsum(before)[:-1].tolist()
    slices = keras.ops.split(x, edges, axis=3) if edges else [x]
    padded = [
        keras.ops.pad(piece, [[0, 0], [0, 0], [0, 0], [0, new - old]])
        for piece, old, new in zip(slices, before, after, strict=True)
    ]
    return keras.layers.Concatenate(**_FLOAT32)(padded) if edges else padded[0]


def _head(head: Head, x: keras.KerasTensor) -> keras.KerasTensor:
    kernels = [kernel.numpy() for kernel in head.kernels]
    if head.input_scale is not None:
        x = keras.layers.UnitNormalization(**_FLOAT32)(x)
        kernels[0] = kernels[0] * head.input_scale.numpy()[:, None]
    for kernel, bias in zip(kernels, head.biases, strict=True):
        last = kernel is kernels[-1]
        options = {"name": "logits"} if last else {"activation": "relu"}
        dense = keras.layers.Dense(kernel.shape[1], **options, **_FLOAT32)
        x = _apply(dense, x, [kernel, bias.numpy()])
    return x
