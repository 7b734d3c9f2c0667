"""How much each channel varies over the map, which tells textures apart."""

from typing import Any

import keras
import tensorflow as tf

from dvn_tf.layers.base import UnitLayer, serializable
from dvn_tf.layers.contexts import CallContext, Graph

_EPSILON = 1e-6  # The root has no gradient at 0.


@serializable
class GlobalDeviation(UnitLayer, kind="deviation"):
    """Each channel's standard deviation, as [batch, 1, 1, channels], always in float32."""

    IS_GLOBAL_POOLING = True

    def call(
        self, x: tf.Tensor, task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        return self.stock(tf.cast(x, tf.float32), task, level)

    def stock(self, x: Any, task: int, level: int) -> keras.KerasTensor:
        centred = x - keras.ops.mean(x, (1, 2), keepdims=True)
        return keras.ops.sqrt(keras.ops.mean(centred * centred, (1, 2), keepdims=True) + _EPSILON)

    def onnx(self, graph: Graph, x: str, task: int, level: int) -> str:
        centred = graph.node("Sub", x, graph.node("GlobalAveragePool", x))
        variance = graph.node("GlobalAveragePool", graph.node("Mul", centred, centred))
        return graph.node("Sqrt", graph.node("Add", variance, graph.constant(_EPSILON)))
