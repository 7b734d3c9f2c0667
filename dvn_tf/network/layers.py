"""The layers. Each holds disjoint slices, and hands out only those that a level uses."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import keras
import numpy as np

from dvn_tf.network.operations import Blocks, HeadWeights, NormWeights
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Units
from dvn_tf.spec.phases import Part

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
            autocast=False,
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

    def active(self, units: Units) -> Blocks:
        """The blocks that join these units."""
        return [[self.blocks[i, o] for o in units] for i in units]


class InputConv(_Slices):
    """A task's input layer, with one block of output channels for each of the task's units."""

    def __init__(self, architecture: Architecture, task: int, rng: np.random.Generator) -> None:
        super().__init__(f"input{task}")
        row = architecture.layout.table[task - 1]
        outputs = architecture.layout.channels(architecture.backbone.steps[0].width)
        self.task = task
        side, self.stride, colours = architecture.input_layer(task)
        self.blocks = {}
        for unit in sorted(set().union(*row)):
            fans = side**2 * (colours + _widest_level([row], (unit,), outputs))
            values = _xavier(rng, (side, side, colours, outputs[unit]), fans)
            self.blocks[unit] = self.hold(f"kernel_{unit}", values)

    def parts(self) -> Parts:
        """Each weight, with the part that it belongs to."""
        return ((Part("input", (u,), self.task), block) for u, block in self.blocks.items())

    def active(self, units: Units) -> Blocks:
        """The blocks that feed these units."""
        return [[self.blocks[unit] for unit in units]]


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

    def active(self) -> NormWeights:
        """The weights, by their role."""
        return NormWeights(self.scale, self.offset, self.statistics)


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

    def active(self) -> HeadWeights:
        """The weights, by their role."""
        scale = [] if self.input_scale is None else [self.input_scale]
        return HeadWeights(scale, list(self.kernels), list(self.biases))
