"""The sum that ends a residual block."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from dvn_tf.layers.base import UnitLayer, serializable
from dvn_tf.layers.contexts import CallContext, Graph
from dvn_tf.layers.windows import FLOAT32


@serializable
class Add(UnitLayer, kind="add"):
    """The sum of a pair of maps."""

    def call(
        self, x: Sequence[tf.Tensor], task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        return x[0] + x[1]

    def stock(self, x: Any, task: int, level: int) -> keras.KerasTensor:
        return keras.layers.Add(**FLOAT32)(x)

    def onnx(self, graph: Graph, x: Sequence[str], task: int, level: int) -> str:
        return graph.node("Add", *x)
