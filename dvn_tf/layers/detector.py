"""Out-of-distribution detection: how likely a photo is to be unrelated to its task."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.layers.base import UnitLayer, serializable, with_weights
from dvn_tf.layers.contexts import CallContext, Graph
from dvn_tf.layers.slices import SlicedWeight
from dvn_tf.layers.windows import FLOAT32
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Part

# The probability rises from 0.1 to 0.9 within a tenth of the threshold, on either side. A gentler
# slope would take probability from the task's own photos, and so spoil their calibration.
STEEPNESS = 25.0
# Far beyond this the probability would round to 1. All classes would then get 0, and none be best.
MAX_LOGIT = 10.0


@serializable
class UnknownDetector(UnitLayer):
    """From a level's features [batch, n] to the probability [batch, 1] of an unrelated photo.

    It standardises the last `features[task - 1][level - 1]` of them, and takes the squared distance
    to the nearest of the task's `prototypes`, such as its classes' means. The weights are scaled so
    that a distance of 1 is the threshold. They are a `mean`, a `scale`, and the `kernel` 2c and
    the `bias` -|c|² of the prototypes c, since |z - c|² = |z|² - (2c·z - |c|²).

    No gradient trains them. A level with 0 features, or with no weights yet, always gives about 0.
    """

    def __init__(
        self,
        layout: Layout,
        features: Sequence[Sequence[int]],
        prototypes: Sequence[int],
        **kwargs: Any,
    ) -> None:
        super().__init__(layout, **kwargs | {"autocast": False})
        self.features, self.prototypes = [list(each) for each in features], list(prototypes)
        for task, level in layout.pairs():
            size, count = features[task - 1][level - 1], prototypes[task - 1]
            shapes = {"mean": [size], "scale": [size], "kernel": [size, count], "bias": [count]}
            part = Part("head", layout.units(task, level), task, level)
            self.levels[task, level] = [SlicedWeight({}) for _ in shapes if size]
            for weight, (name, shape) in zip(
                self.levels[task, level], shapes.items(), strict=False
            ):
                self.hold(
                    weight, (), part, f"{task}_{level}_{name}", np.zeros(shape), trainable=False
                )

    def call(
        self, x: tf.Tensor, task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        if not self.levels[task, level]:
            return tf.zeros((tf.shape(x)[0], 1))
        mean, scale, kernel, bias = self.read(task, level, shared)
        z = (tf.cast(x[:, -mean.shape[0] :], tf.float32) - mean) * scale
        nearest = tf.reduce_max(z @ kernel + bias, axis=1, keepdims=True)
        distance = tf.reduce_sum(z * z, axis=1, keepdims=True) - nearest
        return tf.sigmoid(tf.minimum(STEEPNESS * (distance - 1), MAX_LOGIT))

    def stock(self, x: Any, task: int, level: int) -> keras.KerasTensor:
        """For a level that has features."""
        mean, scale, kernel, bias = map(np.asarray, self.read(task, level))
        standardise = keras.layers.BatchNormalization(epsilon=1.0, trainable=False, **FLOAT32)
        zeros = np.zeros_like(mean)
        z = with_weights(standardise, x[:, -len(mean) :], [scale, zeros, mean, zeros])
        closeness = with_weights(keras.layers.Dense(len(bias), **FLOAT32), z, [kernel, bias])
        nearest = keras.ops.max(closeness, axis=1, keepdims=True)
        distance = keras.ops.sum(z * z, axis=1, keepdims=True) - nearest
        return keras.ops.sigmoid(keras.ops.minimum(STEEPNESS * (distance - 1), MAX_LOGIT))

    def onnx(
        self, graph: Graph, x: str, task: int, level: int, order: np.ndarray | None = None
    ) -> str:
        """For a level that has features. With `order`, `x` has the head's in that order."""
        views = self.views(task, level)
        mean, scale, kernel, bias = (graph.weight(view, view.tensor().numpy()) for view in views)
        width = views[0].shape[0]
        places = np.arange(-width, 0) if order is None else np.argsort(order)[-width:]
        x = graph.node("Gather", x, graph.constant(places, np.int64), axis=1)
        z = graph.node("Mul", graph.node("Sub", x, mean), scale)
        nearest = graph.node("ReduceMax", graph.node("Gemm", z, kernel, bias), axes=[1])
        distance = graph.node("Sub", graph.node("ReduceSumSquare", z, axes=[1]), nearest)
        excess = graph.node("Sub", distance, graph.constant(1))
        logit = graph.node("Mul", excess, graph.constant(STEEPNESS))
        return graph.node("Sigmoid", graph.node("Min", logit, graph.constant(MAX_LOGIT)))
