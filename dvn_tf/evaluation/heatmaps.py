"""Where in an image a level found the evidence for its answer: a class activation map.

A head reads maps that were pooled. A position's share of a logit is the gradient there, times how
far the map lies from its mean. For a linear head on means that is the map of Zhou et al. (2016),
less a constant. For deviations, the shares sum to the features' exact part in the logit. Only the
pooling and the head are differentiated, and a new kind of pooling needs no code here.
"""

import functools

import numpy as np
import tensorflow as tf
from scipy import ndimage

from dvn_tf.layers.contexts import CallContext
from dvn_tf.layers.lone_image import pad_lone_image
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.steps import WHOLE_MAP, padding

# The finest maps respond to single edges. The blur's deviation is this share of the image's side.
BLUR = 0.03
_BATCH = 18  # All of a batch's maps are in memory at once.


def explained_logit(logits: tf.Tensor) -> tf.Tensor:
    """For each image, the one of its logits [images, outputs] that its heat map explains."""
    return tf.reduce_max(logits, axis=1)


def heatmaps(
    net: VirtualNetwork, pixels: np.ndarray, task: int | str, level: int | None
) -> np.ndarray:
    """[images, height, width]: how much more than the mean each pixel's place adds to the logit.

    Each map weighs as its side, since a coarse one says little of the place. With two classes,
    evidence for the other one counts too, so that a defect shows even where it was missed.
    """
    task, level = net.layout.locate(task, level)
    target = net.tasks[task - 1].target
    is_binary = target.activation == "softmax" and target.size == 2
    heat = np.zeros(pixels.shape[:3], np.float32)
    for start in range(0, len(pixels), _BATCH):
        batch = slice(start, start + _BATCH)
        images = tf.constant(pixels[batch], tf.float32)
        found = pad_lone_image(functools.partial(_shares, net, task, level), images)
        for position, shares in found.items():
            down, across = (_spreading(net.architecture, task, position, axis) for axis in (0, 1))
            centred = shares.numpy() - shares.numpy().mean(axis=(1, 2), keepdims=True)
            spread = np.sqrt(centred[0].size) * down @ centred @ across.T
            heat[batch] += np.abs(spread) if is_binary else spread
    return heat - heat.mean(axis=(1, 2), keepdims=True)


def _shares(net: VirtualNetwork, task: int, level: int, images: tf.Tensor) -> dict[int, tf.Tensor]:
    """For each step whose map is pooled, its positions' shares [images, rows, columns]."""
    body, keys = net.body, net.architecture.output_keys(task, level)
    pooled, later = _pooled_steps(net.architecture, task, level)
    done: dict[object, tf.Tensor] = {}
    shared = CallContext(dtype="float32", done=done)

    def before_pooling(position: int, x: tf.Tensor) -> tf.Tensor | None:
        if position in later:
            return None
        return body.activate(position, body.step(position, x, task, level, shared=shared))

    body.walk(images, task, level, before_pooling, done)
    maps = [done[keys[position]] for position in pooled]
    for position in later:  # These run now, on the tape.
        del done[keys[position]]
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(maps)
        logit = explained_logit(body.logits(images, task, level, shared=shared))
    return {
        position: tf.reduce_sum(gradient * (x - tf.reduce_mean(x, (1, 2), keepdims=True)), axis=3)
        for position, x, gradient in zip(pooled, maps, tape.gradient(logit, maps), strict=True)
    }


def _pooled_steps(architecture: Architecture, task: int, level: int) -> tuple[list[int], set[int]]:
    """The steps whose maps are pooled for a level's head, and the steps from there to the head."""
    steps = architecture.backbone.steps
    pooled: set[int] = set()
    later = set(architecture.read_by(task, level))
    for position in reversed(range(len(steps))):
        if position in later:
            is_pooling = steps[position].kernel == WHOLE_MAP
            (pooled if is_pooling else later).update(steps[position].inputs)
    return sorted(pooled), later


def _spreading(architecture: Architecture, task: int, position: int, axis: int) -> np.ndarray:
    """[pixels, cells]: how each cell of a map spreads its share over one axis of the image."""
    length = architecture.task(task).image_shape[axis]
    centres = _centres(architecture, task, position, axis)
    # Trained kernels undo part of the padding's shift, so the truth lies towards an even grid.
    centres = (centres + (np.arange(len(centres)) + 0.5) * length / len(centres) - 0.5) / 2
    cells = np.eye(len(centres))
    weights = np.stack([np.interp(np.arange(length), centres, cell) for cell in cells], axis=1)
    weights = ndimage.gaussian_filter1d(weights, BLUR * length, axis=0, mode="constant")
    return (weights * len(centres) / length).astype(np.float32)


def _centres(architecture: Architecture, task: int, position: int, axis: int) -> np.ndarray:
    """The pixel at the centre of each cell's receptive field, along one axis.

    Padding moves these by up to half a cell from where resizing the map would put them.
    """
    backbone, sizes = architecture.backbone, architecture.map_sizes(task)
    centres = np.arange(sizes[position][axis], dtype=float)
    while True:
        step = backbone.steps[position]
        if step.inputs:
            kernel, stride, length = step.kernel, step.stride, sizes[step.inputs[0]][axis]
        else:
            kernel, stride, _ = architecture.input_layer(task)
            length = architecture.task(task).image_shape[axis]
        before, _ = padding(length, kernel, stride, backbone.centred)
        centres = centres * stride - before + (kernel - 1) / 2
        if not step.inputs:
            return centres
        position = step.inputs[0]
