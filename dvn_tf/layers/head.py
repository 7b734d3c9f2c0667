"""The classifier of each (task, level)."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.layers.base import Pair, UnitLayer, serializable, with_weights
from dvn_tf.layers.contexts import CallContext, Graph
from dvn_tf.layers.slices import Seed, SlicedWeight, channel_units, generator, xavier
from dvn_tf.layers.windows import FLOAT32
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Part


@serializable
class LevelHead(UnitLayer):
    """Dense layers for each (task, level), from [batch, features] to float32 logits.

        head = LevelHead(Layout.paper(2), in_filters=64, classes=[10, 100])
        logits = head(features, task=2, level=1)        # from 32 features to 100 logits

    `in_filters` may list the widths of several layers whose features are joined. Or it lists, for
    each task, the number of features at each level; `widths` then has those layers' widths, which
    tell a growing network which unit each feature is of. `hidden` has each task's sizes of earlier
    dense layers, whose input is L2-normalised, with a learned scale. `rescaling` has each task's
    fixed factor and offset of the outputs, which bring a number into its own units.
    """

    def __init__(
        self,
        layout: Layout,
        in_filters: int | Sequence[int] | Sequence[Sequence[int]],
        classes: Sequence[int],
        *,
        hidden: Sequence[Sequence[int]] = (),
        widths: Sequence[int] = (),
        rescaling: Sequence[Sequence[float]] = (),
        seed: Seed = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(layout, **kwargs | {"autocast": False})
        if not isinstance(classes, Sequence) or len(classes) != len(layout.table):
            raise DvnError(f"classes must have a count for each task; got {classes!r}")
        self.in_filters, self.classes, self.widths = in_filters, classes, list(widths)
        self.hidden = [list(sizes) for sizes in hidden or [()] * len(classes)]
        self.rescaling = [list(each) for each in rescaling or [(1.0, 0.0)] * len(classes)]
        rng = generator(seed)
        for task, level in layout.pairs():
            sizes = [self._features(task, level), *self.hidden[task - 1], classes[task - 1]]
            # L2-normalised features times this scale start with a mean square of 1.
            first = {"scale": np.full(sizes[0], math.sqrt(sizes[0]))} if sizes[2:] else {}
            for index, shape in enumerate(itertools.pairwise(sizes)):
                first[f"kernel_{index}"] = xavier(rng, shape, sum(shape))
                first[f"bias_{index}"] = np.zeros(shape[1])
            part = Part("head", layout.units(task, level), task, level)
            self.levels[task, level] = [SlicedWeight({}) for _ in first]
            for sliced, (name, values) in zip(self.levels[task, level], first.items(), strict=True):
                self.hold(sliced, (), part, f"{task}_{level}_{name}", values)

    def call(
        self, x: tf.Tensor, task: int, level: int, shared: CallContext | None = None
    ) -> tf.Tensor:
        x, weights = tf.cast(x, tf.float32), list(self.read(task, level, shared))
        self.check_channels(x, task, level, weights[0].shape[0])
        if self.hidden[task - 1]:
            x = tf.math.l2_normalize(x, axis=-1) * weights.pop(0)
        for at in range(0, len(weights), 2):
            x = tf.nn.bias_add(tf.matmul(tf.nn.relu(x) if at else x, weights[at]), weights[at + 1])
        factor, offset = self.rescaling[task - 1]
        return x if (factor, offset) == (1, 0) else factor * x + offset

    def stock(self, x: Any, task: int, level: int, name: str = "logits") -> keras.KerasTensor:
        weights = self._rescaled(task, level)
        if self.hidden[task - 1]:
            x = keras.layers.UnitNormalization(**FLOAT32)(x)
            weights[:2] = [weights[0][:, None] * weights[1]]
        for at in range(0, len(weights), 2):
            options = {"activation": "relu"} if weights[at + 2 :] else {"name": name}
            dense = keras.layers.Dense(weights[at].shape[1], **options, **FLOAT32)
            x = with_weights(dense, x, weights[at : at + 2])
        return x

    def onnx(
        self, graph: Graph, x: str, task: int, level: int, order: np.ndarray | None = None
    ) -> str:
        """With `order`, `x` has those features, in that order."""
        reading = 0 if order is None else 2 if self.hidden[task - 1] else 1
        weights = []
        arrays = zip(self.views(task, level), self._rescaled(task, level), strict=True)
        for at, (view, values) in enumerate(arrays):
            values = values[order] if at < reading else values
            # With few classes, the engine is much quicker on a kernel [outputs, inputs].
            weights.append(graph.weight(view, values, order=range(len(view.shape))[::-1]))
        if self.hidden[task - 1]:
            x = graph.node("Mul", graph.node("LpNormalization", x, axis=1, p=2), weights.pop(0))
        for at in range(0, len(weights), 2):
            x = graph.node("Relu", x) if at else x
            x = graph.node("Gemm", x, *weights[at : at + 2], transB=1)
        return x

    def inherit(self, old: Self, source: Pair, target: Pair) -> None:
        """For a level that a task gains: the features that it adds count for nothing at first."""
        if source[0] != target[0]:
            return
        have, want = old._channel_units(*source), self._channel_units(*target)
        reading_features = 2 if self.hidden[target[0] - 1] else 1
        for at, (given, view) in enumerate(
            zip(old.read(*source), self.views(*target), strict=True)
        ):
            values = given.numpy()
            if at < reading_features:
                values = np.zeros(view.shape) if values.ndim > 1 else view.tensor().numpy()
                values[np.isin(want, have)] = given.numpy()[np.isin(have, want)]
            view.assign(values)

    def _rescaled(self, task: int, level: int) -> list[np.ndarray]:
        """The weights, with the fixed factor and offset folded into the last layer."""
        *earlier, kernel, bias = map(np.asarray, self.read(task, level))
        factor, offset = map(np.float32, self.rescaling[task - 1])
        return [*earlier, factor * kernel, factor * bias + offset]

    def _features(self, task: int, level: int) -> int:
        given: Any = self.in_filters
        if isinstance(given, Sequence) and isinstance(given[0], Sequence):
            return given[task - 1][level - 1]
        return len(self._channel_units(task, level))

    def _channel_units(self, task: int, level: int) -> np.ndarray:
        units = self.layout.units(task, level)
        widths = self.widths or np.atleast_1d(self.in_filters).tolist()
        return np.concatenate([channel_units(self.layout, units, width) for width in widths])
