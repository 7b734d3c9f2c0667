"""How much each channel varies over the map, in a form that integers can compute."""

from typing import Any

import keras
import tensorflow as tf

from dvn_tf.layers.base import UnitLayer, serializable
from dvn_tf.layers.contexts import CallContext, Graph


@serializable
class GlobalSpread(UnitLayer, kind="spread"):
    """Each channel's `mean(relu(x - mean(x)))`, as [batch, 1, 1, channels], always in float32.

    That is half the mean absolute deviation. It tells textures apart as the standard deviation
    does, and needs no square and no root.
    """

    IS_GLOBAL_POOLING = True

    def call(
        self, x: tf.Tensor, task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        return self.stock(tf.cast(x, tf.float32), task, level)

    def stock(self, x: Any, task: int, level: int) -> keras.KerasTensor:
        centred = x - keras.ops.mean(x, (1, 2), keepdims=True)
        return keras.ops.mean(keras.ops.relu(centred), (1, 2), keepdims=True)

    def onnx(self, graph: Graph, x: str, task: int, level: int) -> str:
        centred = graph.node("Sub", x, graph.node("GlobalAveragePool", x))
        return graph.node("GlobalAveragePool", graph.node("Relu", centred))
