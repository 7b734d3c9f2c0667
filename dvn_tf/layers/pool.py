"""Max pooling."""

from typing import Any, Self

import keras
import tensorflow as tf

from dvn_tf.layers.base import UnitLayer, serializable
from dvn_tf.layers.contexts import BuildContext, CallContext, Graph
from dvn_tf.layers.windows import FLOAT32, keras_padded, padded
from dvn_tf.spec.layout import Layout


@serializable
class MaxPool(UnitLayer, kind="pool"):
    """Max pooling of maps that a ReLU has passed, so that zeros around them change no maximum."""

    def __init__(
        self, layout: Layout, kernel_size: int, strides: int, centred: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(layout, **kwargs)
        self.kernel_size, self.strides, self.centred = kernel_size, strides, centred

    @classmethod
    def from_site(cls, site: BuildContext, **kwargs: Any) -> Self:
        return cls(site.layout, **site.window, **kwargs)

    def call(
        self, x: tf.Tensor, task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        x, mode = padded(x, self.kernel_size, self.strides, self.centred)
        return tf.nn.max_pool2d(x, self.kernel_size, self.strides, mode)

    def stock(self, x: Any, task: int, level: int) -> keras.KerasTensor:
        x, mode = keras_padded(x, self.kernel_size, self.strides, self.centred)
        return keras.layers.MaxPooling2D(self.kernel_size, self.strides, mode, **FLOAT32)(x)

    def onnx(self, graph: Graph, x: str, task: int, level: int) -> str:
        window = graph.window(x, self.kernel_size, self.strides, self.centred)
        return graph.node("MaxPool", x, **window)
