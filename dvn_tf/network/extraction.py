"""Turns a (task, level), or several, into stock Keras layers that hold only their own weights."""

import collections
import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from dvn_tf.layers.base import with_weights
from dvn_tf.layers.body import Body
from dvn_tf.layers.contexts import Affine
from dvn_tf.layers.windows import FLOAT32


def extract(body: Body, task: int, level: int) -> keras.Model:
    """The model takes float32 pixels from 0 to 255, and gives logits."""
    images = _images(body, task)
    logits = body.head.stock(_features(body, images, task, level, {}, fold=True), task, level)
    return keras.Model(images, logits, name=f"task{task}_level{level}", **FLOAT32)


def extract_together(
    body: Body, pairs: Sequence[tuple[int, int]], images: keras.KerasTensor
) -> dict[tuple[int, int], tuple[keras.KerasTensor, keras.KerasTensor | None]]:
    """Each level's logits for the same images, and its `unknown` if it has a detector.

    What levels compute alike is computed once. A kernel that several use stays as it is, so that a
    converter can store it once.
    """
    done: dict[object, Any] = {}
    units, found = [frozenset(body.layout.units(*pair)) for pair in pairs], {}
    for pair, own in zip(pairs, units, strict=True):
        features = _features(body, images, *pair, done, fold=units.count(own) == 1)
        detects = body.architecture.task(pair[0]).detects_unknown
        found[pair] = (
            body.head.stock(features, *pair, f"logits{pair[0]}"),
            body.detector.stock(features, *pair) if detects else None,
        )
    return found


def _images(body: Body, task: int) -> keras.KerasTensor:
    return keras.Input(body.architecture.task(task).image_shape, name="images", **FLOAT32)


def _features(
    body: Body,
    images: keras.KerasTensor,
    task: int,
    level: int,
    done: dict[object, Any],
    fold: bool,
) -> keras.KerasTensor:
    """What a level's head reads."""
    steps, folds = body.architecture.backbone.steps, _folds(body, task, level)

    def apply(position: int, x: Any) -> keras.KerasTensor:
        (layer, options), step = body.steps[position], steps[position]
        if not folds.keys() & step.inputs:
            folded = {"then": folds[position]} if fold and position in folds else {}
            x = layer.stock(x, task, level, **options, **folded)
        elif not fold:  # Converters would fold a batch norm themselves, but leave this form.
            gain, shift = folds[step.inputs[0]]
            scaling = keras.layers.DepthwiseConv2D(1, **FLOAT32)
            x = with_weights(scaling, x, [np.reshape(gain, (1, 1, -1, 1)), shift])
        return keras.layers.Activation(step.activation, **FLOAT32)(x) if step.activation else x

    read = body.walk(images, task, level, apply, done)
    joined = keras.layers.Concatenate(**FLOAT32)(read) if read[1:] else read[0]
    # Flatten would ask for the batch's size as it runs, which several engines cannot do.
    return keras.ops.reshape(joined, (-1, math.prod(joined.shape[1:])))


def _folds(body: Body, task: int, level: int) -> dict[int, Affine]:
    """Each step that feeds only a gain and a shift, and can take them into its weights."""
    steps, found = body.architecture.backbone.steps, {}
    readers = collections.Counter(source for step in steps for source in step.inputs)
    for position in body.architecture.positions(task, level):
        layer, options = body.steps[position]
        for source in steps[position].inputs[:1]:
            alone = readers[source] == 1 and not (steps[source].activation or steps[source].read)
            if alone and body.steps[source][0].FOLDS_BATCH_NORM:
                found[source] = layer.affine(task, level, **options)
    return {source: affine for source, affine in found.items() if affine}
