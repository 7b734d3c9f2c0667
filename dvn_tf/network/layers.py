"""The layers. Each holds disjoint slices, and reads only those of the units that it is given."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.architecture import Architecture
from dvn_tf.backbones import NORM_EPSILON, PIXEL_MEAN, PIXEL_SCALE
from dvn_tf.layout import Units
from dvn_tf.phases import Part

Parts = Iterator[tuple[Part, keras.Variable]]


class _Slices(keras.layers.Layer):
    """A layer whose float32 weights exist from the start, under the names that files use."""

    def __init__(self, name: str) -> None:
        super().__init__(name=name, dtype="float32", autocast=False)
        self.built = True

    def hold(self, name: str, values: np.ndarray, **options: Any) -> keras.Variable:
        """Adds a weight with the given first values."""
        return self.add_weight(
            name=f"{self.name}_{name}",
            shape=values.shape,
            initializer=lambda shape, dtype: values.astype(np.float32),
            **options,
        )

    def save_own_variables(self, store: Any) -> None:
        """Leaves the weights to the network, which stores them by name."""

    def load_own_variables(self, store: Any) -> None:
        """Leaves the weights to the network, which loads them by name."""


def _xavier(rng: np.random.Generator, shape: Sequence[int], fans: int) -> np.ndarray:
    return (rng.random(shape, np.float32) * 2 - 1) * math.sqrt(6 / fans)


def _widest_level(rows: Sequence[Sequence[Units]], units: Units, sizes: Mapping[int, int]) -> int:
    """The channels of the widest level with these units: the "whole layer" of Xavier's fans."""
    levels = {level for row in rows for level in row}
    return max(sum(sizes[u] for u in level) for level in levels if set(units) <= set(level))


def join(tensors: Sequence[tf.Tensor], axis: int) -> tf.Tensor:
    """Concatenates, adding no op for a single tensor."""
    return tf.convert_to_tensor(tensors[0]) if len(tensors) == 1 else tf.concat(tensors, axis)


class UnitConv(_Slices):
    """A convolution's kernel, as one block for each pair of units that some level uses."""

    def __init__(self, architecture: Architecture, position: int, rng: np.random.Generator) -> None:
        super().__init__(f"conv{position}")
        layout, step = architecture.layout, architecture.backbone.steps[position]
        inputs = layout.channels(architecture.backbone.input_width(position))
        outputs = layout.channels(step.width)
        self.stride = step.stride
        self.blocks = {}
        for i, o in layout.blocks():
            fans = sum(_widest_level(layout.table, (i, o), side) for side in (inputs, outputs))
            shape = (step.kernel, step.kernel, inputs[i], outputs[o])
            values = _xavier(rng, shape, fans * step.kernel**2)
            self.blocks[i, o] = self.hold(f"kernel_{i}_{o}", values)

    def parts(self) -> Parts:
        """Each weight, with the part that it belongs to."""
        return ((Part("block", pair), block) for pair, block in self.blocks.items())

    def kernel(self, units: Units, dtype: str = "float32") -> tf.Tensor:
        """The dense kernel of these units alone."""
        rows = [join([self.blocks[i, o].value for o in units], axis=3) for i in units]
        return tf.cast(join(rows, axis=2), dtype)


class InputConv(_Slices):
    """A task's input layer, with one block of output channels for each of the task's units."""

    def __init__(self, architecture: Architecture, task: int, rng: np.random.Generator) -> None:
        super().__init__(f"input{task}")
        row = architecture.layout.table[task - 1]
        outputs = architecture.layout.channels(architecture.backbone.steps[0].width)
        colours = architecture.task(task).image_shape[2]
        self.task, self.stride = task, architecture.task(task).stride
        side = architecture.backbone.input_kernel(self.stride)
        self.blocks = {}
        for unit in sorted(set().union(*row)):
            fans = side**2 * (colours + _widest_level([row], (unit,), outputs))
            values = _xavier(rng, (side, side, colours, outputs[unit]), fans)
            self.blocks[unit] = self.hold(f"kernel_{unit}", values)

    def parts(self) -> Parts:
        """Each weight, with the part that it belongs to."""
        return ((Part("input", (u,), self.task), block) for u, block in self.blocks.items())

    def kernel(self, units: Units, dtype: str = "float32") -> tf.Tensor:
        """The kernel that feeds these units."""
        return tf.cast(join([self.blocks[unit].value for unit in units], axis=3), dtype)

    def call(self, pixels: tf.Tensor, *, units: Units, dtype: str) -> tf.Tensor:
        x = tf.cast((tf.cast(pixels, tf.float32) - PIXEL_MEAN) / PIXEL_SCALE, dtype)
        return tf.nn.conv2d(x, self.kernel(units, dtype), self.stride, "SAME")


class LevelNorms(_Slices):
    """Every batch norm of one (task, level), laid end to end.

    Three weights for the whole depth keep the optimizer's updates, and the graph, small.
    """

    def __init__(self, architecture: Architecture, task: int, level: int) -> None:
        super().__init__(f"norms{task}_{level}")
        self.part = Part("norm", architecture.layout.units(task, level), task, level)
        self.sizes = tuple(architecture.norm_sizes(task, level))
        ones, zeros = np.ones(sum(self.sizes)), np.zeros(sum(self.sizes))
        self.scale = self.hold("scale", ones)
        self.offset = self.hold("offset", zeros)
        # Means, then variances. Averaging each assignment keeps the replicas' copies equal.
        self.statistics = self.hold(
            "statistics", np.stack([zeros, ones]), trainable=False, aggregation="mean"
        )

    def parts(self) -> Parts:
        """Each weight, with the part that it belongs to."""
        return ((self.part, weight) for weight in self.weights)

    def split(self) -> list[tuple[tf.Tensor, ...]]:
        """Each layer's scale, offset, mean and variance."""
        whole = (self.scale.value, self.offset.value, *tf.unstack(self.statistics.value))
        return list(zip(*(tf.split(vector, self.sizes) for vector in whole), strict=True))


def batch_norm(
    x: tf.Tensor, weights: Sequence[tf.Tensor], frozen: int
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Fused batch norm. The first `frozen` channels use stored statistics, the rest the batch's.

    Returns the output, and the mean and variance that it used.
    """
    scale, offset, mean, variance = weights
    fused = tf.compat.v1.nn.fused_batch_norm
    if frozen == 0:
        return fused(x, scale, offset, epsilon=NORM_EPSILON)
    if frozen == x.shape[-1]:
        y = fused(x, scale, offset, mean, variance, NORM_EPSILON, is_training=False)[0]
        return y, mean, variance
    old, new = zip(*(tf.split(t, [frozen, -1], axis=-1) for t in (x, *weights)), strict=True)
    halves = zip(batch_norm(old[0], old[1:], frozen), batch_norm(new[0], new[1:], 0), strict=True)
    y, mean, variance = (tf.concat(pair, axis=-1) for pair in halves)
    return y, mean, variance


class Head(_Slices):
    """The dense layers of one (task, level), always in float32."""

    def __init__(
        self, architecture: Architecture, task: int, level: int, rng: np.random.Generator
    ) -> None:
        super().__init__(f"head{task}_{level}")
        self.part = Part("head", architecture.layout.units(task, level), task, level)
        sizes = architecture.head_sizes(task, level)
        self.input_scale = None
        if len(sizes) > 2:
            # L2-normalised features times this start with a mean square of 1.
            self.input_scale = self.hold("scale", np.full(sizes[0], math.sqrt(sizes[0])))
        self.kernels, self.biases = [], []
        for index, shape in enumerate(itertools.pairwise(sizes)):
            self.kernels.append(self.hold(f"kernel_{index}", _xavier(rng, shape, sum(shape))))
            self.biases.append(self.hold(f"bias_{index}", np.zeros(shape[1])))

    def parts(self) -> Parts:
        """Each weight, with the part that it belongs to."""
        return ((self.part, weight) for weight in self.weights)

    def call(self, features: tf.Tensor) -> tf.Tensor:
        x = tf.cast(features, tf.float32)
        if self.input_scale is not None:
            x = tf.math.l2_normalize(x, axis=-1) * self.input_scale.value
        for index, (kernel, bias) in enumerate(zip(self.kernels, self.biases, strict=True)):
            x = tf.matmul(tf.nn.relu(x) if index else x, kernel.value) + bias.value
        return x
