"""Turns one (task, level) into a stock Keras model that holds only its own weights."""

import collections
from typing import Any

import keras

from dvn_tf.layers.body import Body
from dvn_tf.layers.passes import Affine
from dvn_tf.layers.windows import FLOAT32


def extract(body: Body, task: int, level: int) -> keras.Model:
    """The model takes float32 pixels from 0 to 255, and gives logits."""
    steps, folds = body.architecture.backbone.steps, _folds(body, task, level)

    def apply(position: int, x: Any) -> keras.KerasTensor:
        (layer, options), step = body.steps[position], steps[position]
        if not folds.keys() & step.inputs:
            folded = {"then": folds[position]} if position in folds else {}
            x = layer.stock(x, task, level, **options, **folded)
        return keras.layers.Activation(step.activation, **FLOAT32)(x) if step.activation else x

    images = keras.Input(body.architecture.task(task).image_shape, name="images", **FLOAT32)
    read = body.walk(images, task, level, apply)
    joined = keras.layers.Concatenate(**FLOAT32)(read) if read[1:] else read[0]
    logits = body.head.stock(keras.layers.Flatten(**FLOAT32)(joined), task, level)
    return keras.Model(images, logits, name=f"task{task}_level{level}", **FLOAT32)


def _folds(body: Body, task: int, level: int) -> dict[int, Affine]:
    """Each step that feeds only a gain and a shift, and can take them into its weights."""
    steps, found = body.architecture.backbone.steps, {}
    readers = collections.Counter(source for step in steps for source in step.inputs)
    for position in body.architecture.positions(task, level):
        layer, options = body.steps[position]
        for source in steps[position].inputs[:1]:
            alone = readers[source] == 1 and not (steps[source].activation or steps[source].read)
            if alone and body.steps[source][0].FOLDS:
                found[source] = layer.affine(task, level, **options)
    return {source: affine for source, affine in found.items() if affine}
