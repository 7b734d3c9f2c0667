"""The product that ends squeeze-and-excitation."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from dvn_tf.layers.base import UnitLayer, serializable
from dvn_tf.layers.contexts import CallContext, Graph
from dvn_tf.layers.windows import FLOAT32


@serializable
class Multiply(UnitLayer, kind="multiply"):
    """A map times its gate, which may have one value for each channel."""

    def call(
        self, x: Sequence[tf.Tensor], task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        return x[0] * tf.cast(x[1], x[0].dtype)

    def stock(self, x: Any, task: int, level: int) -> keras.KerasTensor:
        return keras.layers.Multiply(**FLOAT32)(x)

    def onnx(self, graph: Graph, x: Sequence[str], task: int, level: int) -> str:
        return graph.node("Mul", *x)
