"""The few operators that LiteRT, TFLite Micro and ONNX all compute in integers."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from dvn_tf.layers.base import Pair
from dvn_tf.layers.slices import WeightView

Kind = Literal[
    "conv",
    "depthwise",
    "add",
    "subtract",
    "multiply",
    "mean",
    "max_pool",
    "average_pool",
    "sigmoid",
    "l2_normalize",
    "concatenate",
    "channel_max",
]
LOWEST, HIGHEST = -128, 127
HEAD = -1
"""The `position` of a head's operators."""


class Tensor(NamedTuple):
    """A map [batch, height, width, channels].

    Attributes:
        name: The same for all tasks that use the same units. They share one calibration, so that
            they can share one graph in a bundle.
        channels: Its last axis.
        key: Equal for the levels that get the same values in it, from the same image.
        standardised: Whether it holds features for a head, each centred in a range of its own.
    """

    name: str
    channels: int
    key: Hashable = None
    standardised: bool = False


def images(colours: int) -> Tensor:
    """The input: pixels from 0 to 255."""
    return Tensor(f"images{colours}", colours)


class Window(NamedTuple):
    """A square window. `spec.steps.padding` has the meaning of `centred`."""

    side: int = 1
    stride: int = 1
    centred: bool = False


def _nothing() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Operator:
    """One operator. Its output is clipped to `low` and `high`, which is how it applies a ReLU.

    Attributes:
        position: The step of the backbone that it is part of, or `HEAD`.
        kernel: [side, side, inputs, outputs], or [side, side, channels, 1] if it is depthwise.
        bias: One for each output channel.
        scales: Once the kernel is int8 and the bias int32, the scale of each output's weights.
        view: The network's blocks that make up the kernel, if they do.
        private: Whether its weights belong to one task.
    """

    kind: Kind
    inputs: tuple[Tensor, ...]
    output: Tensor
    position: int
    window: Window = field(default_factory=Window)
    low: float = -math.inf
    high: float = math.inf
    kernel: np.ndarray = field(default_factory=_nothing)
    bias: np.ndarray = field(default_factory=_nothing)
    scales: np.ndarray = field(default_factory=_nothing)
    view: WeightView | None = None
    private: bool = False

    @property
    def has_kernel(self) -> bool:
        """Whether it is a convolution of either kind."""
        return self.kind in ("conv", "depthwise")

    @property
    def is_affine(self) -> bool:
        """Whether it only gives each channel a gain and a shift."""
        return self.kind == "depthwise" and self.window[:2] == (1, 1)

    def by_output(self, values: np.ndarray) -> np.ndarray:
        """One value for each output channel, shaped to multiply the kernel."""
        return values[:, None] if self.kind == "depthwise" else values

    def response(self, kernel: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What a kernel gives for a map that has these channel values everywhere."""
        sums = kernel.sum((0, 1), dtype=np.float64)
        return sums[:, 0] * values if self.kind == "depthwise" else values @ sums


class Encoding(NamedTuple):
    """The int8 value q stands for `scale * (q - zero_point) * factors + offsets`.

    Engines know only the scale and the zero point. Each channel's factor and offset are folded
    into the convolutions on both sides, so every channel gets the whole range of int8.
    """

    scale: float
    zero_point: int
    factors: np.ndarray
    offsets: np.ndarray

    @property
    def steps(self) -> np.ndarray:
        """What one integer step is worth in each channel."""
        return self.scale * self.factors


@dataclass(frozen=True)
class Program:
    """Each level's operators in the order in which they run. Levels share the ones they can.

    `unknown` has the logit of that probability, for the levels with a detector.
    """

    levels: Mapping[Pair, list[Operator]]
    encodings: Mapping[str, Encoding]  # by the tensors' names
    unknown: Mapping[Pair, Tensor] = field(default_factory=dict)

    def logits(self, pair: Pair) -> Tensor:
        """A level's last tensor."""
        return self.levels[pair][-1].output

    def offset(self, pair: Pair) -> float:
        """What a level's logits lack, once an engine has turned them into floats."""
        return float(self.encodings[self.logits(pair).name].offsets[0])

    def operators(self, *pairs: Pair) -> list[Operator]:
        """The operators of these levels, or of all, each once.

        Short levels come first, so that no early map waits in memory for their heads.
        """
        levels = sorted((self.levels[pair] for pair in pairs or self.levels), key=len)
        return list(dict.fromkeys(op for operators in levels for op in operators))
