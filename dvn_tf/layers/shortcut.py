"""The residual shortcut that has no parameters."""

from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.layers.base import UnitLayer, serializable
from dvn_tf.layers.contexts import BuildContext, CallContext, Graph
from dvn_tf.layers.windows import FLOAT32
from dvn_tf.spec.layout import Layout


@serializable
class UnitShortcut(UnitLayer, kind="shortcut"):
    """2 x 2 average pooling, then zeros after each unit's channels, up to `filters`.

        y = UnitShortcut(Layout.paper(2), in_filters=16, filters=32)(x, task=1, level=2)

    Padding the whole tensor instead would move channels between units.
    """

    def __init__(self, layout: Layout, in_filters: int, filters: int, **kwargs: Any) -> None:
        super().__init__(layout, **kwargs)
        self.in_filters, self.filters = in_filters, filters
        before, after = layout.channels(in_filters), layout.channels(filters)
        if any(after[unit] < before[unit] for unit in before):
            raise DvnError(f"a shortcut cannot narrow a unit; got {in_filters} to {filters}")

    @classmethod
    def from_site(cls, site: BuildContext, **kwargs: Any) -> Self:
        return cls(site.layout, site.in_filters, site.step.width, **kwargs)

    def call(
        self, x: tf.Tensor, task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        self.check_channels(x, task, level, sum(self._sizes(task, level)[0]))
        x, (before, after) = tf.nn.avg_pool2d(x, 2, 2, "SAME"), self._sizes(task, level)
        if len({*zip(before, after, strict=True)}) > 1 or None in x.shape[1:]:
            return self._widened(x, task, level)
        # Units of one size are the rows of a matrix, which one operation pads.
        rows = tf.pad(tf.reshape(x, (-1, before[0])), [(0, 0), (0, after[0] - before[0])])
        return tf.reshape(rows, (-1, *x.shape[1:3], sum(after)))

    def stock(self, x: Any, task: int, level: int) -> keras.KerasTensor:
        pooled = keras.layers.AveragePooling2D(2, padding="same", **FLOAT32)(x)
        return self._widened(pooled, task, level)

    def onnx(self, graph: Graph, x: str, task: int, level: int) -> str:
        before, after = self._sizes(task, level)
        starts = np.cumsum([0, *after[:-1]])
        places = np.concatenate([at + np.arange(n) for at, n in zip(starts, before, strict=True)])
        picks = np.arange(sum(after))[:, None] == places
        x = graph.node("AveragePool", x, **graph.window(x, 2, 2, centred=False))
        # A convolution that picks channels keeps the maps in the engine's quick layout.
        return graph.node("Conv", x, graph.constant(picks[..., None, None]))

    def _sizes(self, task: int, level: int) -> list[list[int]]:
        return [self.layout.level_channels(task, level, n) for n in (self.in_filters, self.filters)]

    def _widened(self, x: Any, task: int, level: int) -> Any:
        before, after = self._sizes(task, level)
        slices = keras.ops.split(x, np.cumsum(before)[:-1].tolist(), axis=3) if before[1:] else [x]
        pieces = [
            keras.ops.pad(piece, [[0, 0], [0, 0], [0, 0], [0, new - old]])
            for piece, old, new in zip(slices, before, after, strict=True)
        ]
        return keras.ops.concatenate(pieces, axis=3) if pieces[1:] else pieces[0]
