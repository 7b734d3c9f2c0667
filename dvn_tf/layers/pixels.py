"""From pixels of 0 to 255 to what a first convolution takes."""

from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.layers.base import UnitLayer, serializable
from dvn_tf.layers.contexts import BuildContext, CallContext, Graph
from dvn_tf.layers.windows import FLOAT32
from dvn_tf.spec.layout import Layout

LUMA = (0.299, 0.587, 0.114)
"""The weights of red, green and blue in a grey pixel, as Pillow has them."""


@serializable
class Pixels(UnitLayer, kind="pixels"):
    """(pixel - mean) / scale. With three values for these, grey counts as three equal colours."""

    def __init__(
        self,
        layout: Layout,
        mean: float | Sequence[float] = 120.0,
        scale: float | Sequence[float] = 64.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(layout, **kwargs | {"autocast": False})
        self.mean, self.scale = mean, scale

    @classmethod
    def from_site(cls, site: BuildContext, **kwargs: Any) -> Self:
        backbone = site.architecture.backbone
        return cls(site.layout, backbone.pixel_mean, backbone.pixel_scale, **kwargs)

    def call(
        self, x: tf.Tensor, task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        x = (tf.cast(x, tf.float32) - np.asarray(self.mean)) / np.asarray(self.scale)
        return tf.cast(x, (shared and shared.dtype) or self.compute_dtype)

    def stock(self, x: Any, task: int, level: int) -> keras.KerasTensor:
        mean, scale = np.asarray(self.mean), np.asarray(self.scale)
        if mean.size > x.shape[3]:
            x = keras.layers.Concatenate(**FLOAT32)([x] * mean.size)
        return keras.layers.Rescaling((1 / scale).tolist(), (-mean / scale).tolist(), **FLOAT32)(x)

    def onnx(self, graph: Graph, x: str, task: int, level: int) -> str:
        x = graph.node("Sub", x, graph.constant(np.reshape(self.mean, (-1, 1, 1))))
        return graph.node("Div", x, graph.constant(np.reshape(self.scale, (-1, 1, 1))))
