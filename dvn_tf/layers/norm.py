"""Batch norm, with a scale, an offset and statistics for each (task, level)."""

import collections
import itertools
from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.layers.base import Pair, UnitLayer, serializable, with_weights
from dvn_tf.layers.contexts import Affine, BuildContext, CallContext, Graph
from dvn_tf.layers.slices import SlicedWeight, channel_units
from dvn_tf.layers.windows import FLOAT32
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Part

FINAL_UPDATE_RATE = 0.1


@serializable
class LevelBatchNormalization(UnitLayer, kind="norm"):
    """Batch norm for maps. No two levels share it, as a channel's statistics depend on the width.

        norm = LevelBatchNormalization(Layout.paper(2), filters=32)
        y = norm(x, task=1, level=1, training=True)

    A level's nth batch moves its statistics by max(0.1, 2 / (n + 1)), so a short run ends with
    right ones. With `trainable = False` they stay, and are used in training too.

    A backbone has one such layer for its whole depth: `filters` then lists the widths, and a call
    gives its `index` among them. Three weights for each level keep the training graph small.
    """

    def __init__(
        self, layout: Layout, filters: int | Sequence[int], epsilon: float = 1e-4, **kwargs: Any
    ) -> None:
        super().__init__(layout, **kwargs)
        self.filters, self.epsilon = filters, epsilon
        self.widths = tuple(np.atleast_1d(filters).tolist())
        for width in self.widths:
            self.check_sizes(filters=width)
        self.rates: collections.UserDict[Pair, keras.Variable] = collections.UserDict()
        # Averaging each assignment keeps the replicas' copies equal.
        state = {"trainable": False, "aggregation": "mean"}
        for task, level in layout.pairs():
            part = Part("norm", layout.units(task, level), task, level)
            ones, name = np.ones(sum(self.sizes(task, level))), f"{task}_{level}"
            scale, offset, statistics = self.levels[task, level] = [
                SlicedWeight({}) for _ in range(3)
            ]
            self.hold(scale, (), part, f"{name}_scale", ones)
            self.hold(offset, (), part, f"{name}_offset", 0 * ones)
            self.hold(
                statistics, (), part, f"{name}_statistics", np.stack([0 * ones, ones]), **state
            )
            self.rates[task, level] = self.add_weight(
                (), "ones", "float32", autocast=False, name=f"{self.name}{name}_rate", **state
            )

    @classmethod
    def for_sites(
        cls, sites: Sequence[BuildContext], **kwargs: Any
    ) -> list[tuple[Self, dict[str, int]]]:
        widths, epsilon = [s.step.width for s in sites], sites[0].architecture.backbone.norm_epsilon
        layer = cls(sites[0].layout, widths, epsilon, name="norms", **kwargs)
        return [(layer, {"index": index}) for index in range(len(sites))]

    def sizes(self, task: int, level: int) -> list[int]:
        """A level's channels in each of the norms."""
        sizes = {n: sum(self.layout.level_channels(task, level, n)) for n in set(self.widths)}
        return [sizes[width] for width in self.widths]

    def call(
        self,
        x: tf.Tensor,
        task: int,
        level: int,
        training: bool = False,
        shared: CallContext | None = None,
        index: int = 0,
    ) -> tf.Tensor:
        own = shared or CallContext()
        if self.name not in own.notes:
            scale, offset, statistics = self.read(task, level, own)
            whole, sizes = (scale, offset, *tf.unstack(statistics)), self.sizes(task, level)
            own.notes[self.name] = list(zip(*(tf.split(v, sizes) for v in whole), strict=True)), []
        each, seen = own.notes[self.name]
        self.check_channels(x, task, level, each[index][0].shape[0])
        units = channel_units(self.layout, self.layout.units(task, level), self.widths[index])
        stored = (
            int(np.sum(units < own.first_updated_unit))
            if training and self.trainable
            else len(units)
        )
        y, *moments = _normalise(x, each[index], stored, self.epsilon)
        seen.append(moments)
        if len(seen) == len(each) and stored < len(units):
            means, variances = zip(*seen, strict=True)
            own.statistics[self.name] = tf.reshape(tf.concat([*means, *variances], 0), (2, -1))
            if not shared:
                self.update(task, level, own.statistics[self.name])
        return y

    def update(self, task: int, level: int, seen: tf.Tensor, ran: tf.Tensor | None = None) -> None:
        """Moves the stored means and variances towards a batch's, unless `ran` is 0."""
        view, rate = self.views(task, level)[2], tf.convert_to_tensor(self.rates[task, level].value)
        stored, step = view.tensor(), rate if ran is None else rate * ran
        view.variables[0].assign(stored + step * (seen - stored))
        self.rates[task, level].assign(tf.maximum(FINAL_UPDATE_RATE, rate / (1 + step / 2)))

    def arrays(self, task: int, level: int, index: int = 0) -> np.ndarray:
        """One norm's scale, offset, mean and variance, as rows."""
        return np.vstack(self.read(task, level))[:, self._span(task, level, index)]

    def assign(self, task: int, level: int, arrays: Sequence[np.ndarray], index: int = 0) -> None:
        """Sets one norm's rows. Statistics that are given count as settled."""
        rows = np.vstack(self.read(task, level))
        rows[:, self._span(task, level, index)] = arrays
        super().assign(task, level, [rows[0], rows[1], rows[2:]])
        self.rates[task, level].assign(FINAL_UPDATE_RATE)

    def affine(self, task: int, level: int, index: int = 0) -> Affine:
        scale, offset, mean, variance = self.arrays(task, level, index)
        gain = scale / np.sqrt(variance + self.epsilon)
        return gain, offset - gain * mean

    def stock(self, x: Any, task: int, level: int, index: int = 0) -> keras.KerasTensor:
        norm = keras.layers.BatchNormalization(epsilon=self.epsilon, **FLOAT32)
        return with_weights(norm, x, list(self.arrays(task, level, index)))

    def onnx(self, graph: Graph, x: str, task: int, level: int, index: int = 0) -> str:
        view, (gain, shift) = self.views(task, level)[0], self.affine(task, level, index)
        neutral = graph.constant(np.zeros(len(gain))), graph.constant(np.ones(len(gain)))
        weights = graph.weight(view, gain), graph.weight(view, shift)
        return graph.node("BatchNormalization", x, *weights, *neutral, epsilon=0.0)

    def inherit(self, old: Self, source: Pair, target: Pair) -> None:
        have, want = (
            np.concatenate(
                [channel_units(n.layout, n.layout.units(*pair), width) for width in n.widths]
            )
            for n, pair in ((old, source), (self, target))
        )
        for given, view in zip(old.read(*source), self.views(*target), strict=True):
            values = view.tensor().numpy()
            values[..., np.isin(want, have)] = given.numpy()[..., np.isin(have, want)]
            view.assign(values)

    def _span(self, task: int, level: int, index: int) -> slice:
        return slice(*[0, *itertools.accumulate(self.sizes(task, level))][index : index + 2])


def _normalise(
    x: tf.Tensor, weights: Sequence[tf.Tensor], stored: int, epsilon: float
) -> list[tf.Tensor]:
    """The output, mean and variance, with stored statistics in the first `stored` channels."""
    if 0 < stored < x.shape[-1]:
        old, new = zip(*(tf.split(t, [stored, -1], axis=-1) for t in (x, *weights)), strict=True)
        halves = (
            _normalise(old[0], old[1:], stored, epsilon),
            _normalise(new[0], new[1:], 0, epsilon),
        )
        return [tf.concat(pair, axis=-1) for pair in zip(*halves, strict=True)]
    scale, offset, mean, variance = weights
    y, *found = tf.raw_ops.FusedBatchNormV3(
        x=x,
        scale=scale,
        offset=offset,
        mean=mean if stored else [],
        variance=variance if stored else [],
        epsilon=epsilon,
        is_training=not stored,
    )
    return [y, mean, variance] if stored else [y, *found[:2]]
