"""Global average pooling."""

from typing import Any

import keras
import tensorflow as tf

from dvn_tf.layers.base import UnitLayer, serializable
from dvn_tf.layers.contexts import CallContext, Graph
from dvn_tf.layers.windows import FLOAT32


@serializable
class GlobalMean(UnitLayer, kind="mean"):
    """Each channel's mean over the map, as [batch, 1, 1, channels], always in float32."""

    IS_GLOBAL_POOLING = True

    def call(
        self, x: tf.Tensor, task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        return tf.reduce_mean(tf.cast(x, tf.float32), axis=(1, 2), keepdims=True)

    def stock(self, x: Any, task: int, level: int) -> keras.KerasTensor:
        return keras.layers.GlobalAveragePooling2D(keepdims=True, **FLOAT32)(x)

    def onnx(self, graph: Graph, x: str, task: int, level: int) -> str:
        return graph.node("GlobalAveragePool", x)
