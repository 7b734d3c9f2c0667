"""What a network hands to its layers: as it builds them, runs them, and writes them as ONNX."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from dvn_tf.layers.slices import WeightView
from dvn_tf.layers.windows import convolve
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.steps import LayerSpec

Affine = tuple[np.ndarray, np.ndarray]
"""A gain and a shift for each channel."""


@dataclass(frozen=True)
class BuildContext:
    """A step's place in a network, from which its layer is built."""

    architecture: Architecture
    position: int
    rng: np.random.Generator

    @property
    def step(self) -> LayerSpec:
        """Its description."""
        return self.architecture.backbone.steps[self.position]

    @property
    def layout(self) -> Layout:
        """Which units each (task, level) uses here."""
        return self.architecture.layout.at(self.step.block)

    @property
    def in_filters(self) -> int:
        """The whole backbone's channels going in."""
        return self.architecture.backbone.input_width(self.position)

    @property
    def window(self) -> dict[str, Any]:
        """The keywords of a layer that slides a window."""
        centred = self.architecture.backbone.centred
        return {"kernel_size": self.step.kernel, "strides": self.step.stride, "centred": centred}


@dataclass(eq=False)
class CallContext:
    """One batch's way through one (task, level). A layer that stands alone needs none.

    Attributes:
        dtype: What to compute in, if not the layers' own policy.
        first_updated_unit: In training, batch norm freezes the statistics of the units before it.
        weights: Dense weights that stand in for the layers' own, by layer name.
        convolve: How to convolve. Any other way must give the same sums.
        notes: What a layer that serves several steps keeps between them, by layer name.
        statistics: What the layers found of the batch, for their `update`, by layer name.
        done: The steps' outputs, if other levels take the same images; see `Body.walk`.
    """

    dtype: str | None = None
    first_updated_unit: float = -math.inf
    weights: Mapping[str, Sequence[tf.Tensor]] = field(default_factory=dict)
    convolve: Callable[[tf.Tensor, tf.Tensor, int, bool], tf.Tensor] = convolve
    notes: dict[str, Any] = field(default_factory=dict)
    statistics: dict[str, tf.Tensor] = field(default_factory=dict)
    done: dict[object, tf.Tensor] | None = None


class Graph(Protocol):
    """An ONNX graph being written. Values are names; maps are [batch, channels, height, width]."""

    def node(self, op: str, *inputs: str, **attributes: Any) -> str:
        """Adds an operator, and names its output."""

    def constant(self, values: Any, dtype: type = np.float32) -> str:
        """Values that follow from the network's shape alone."""

    def weight(
        self, view: WeightView, values: np.ndarray | None = None, order: Sequence[int] = ()
    ) -> str:
        """A weight, or dense `values` that are worked out from it, with its axes in `order`."""

    def window(self, x: str, kernel: int, stride: int, centred: bool) -> dict[str, list[int]]:
        """The attributes of an operator that slides a window over `x`."""
