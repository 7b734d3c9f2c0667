"""He et al.'s ResNet-18, 34 and 50, as PyTorch builds them, so that timm's weights fit."""

import itertools
from collections.abc import Callable, Sequence

from dvn_tf.spec.steps import FROZEN_TRUNK, IMAGENET, Backbone, Steps

# By depth: the blocks of each stage, and whether they are bottlenecks.
DEPTHS = {18: ((2, 2, 2, 2), False), 34: ((3, 4, 6, 3), False), 50: ((3, 4, 6, 3), True)}

ConvNorm = Callable[[int, int, int, str | None, int], int]
"""Adds a convolution and its batch norm, from the width, kernel, stride, activation and input."""


def trainable(name: str, depth: int, widths: Sequence[int]) -> Backbone:
    """For the paper's methods: units are shares of the channels, and batch norms are private."""
    steps = Steps(widths[0], kernel=7, stride=2)
    steps.norm("relu")

    def conv_norm(width: int, kernel: int, stride: int, activation: str | None, of: int) -> int:
        return steps.norm(activation, of=steps.conv(width, kernel, stride, of=of))

    _add_blocks(steps, conv_norm, depth, widths, numbered=False)
    steps.mean()
    return Backbone(name, steps, **IMAGENET, recipe="fine_tune", image_size=128)


def frozen(name: str, depth: int, widths: Sequence[int]) -> Backbone:
    """For the method `exits`. Levels end after the second, third and fourth stage."""
    steps = Steps.from_pixels()
    steps.folded_conv(widths[0], 7, 2, "relu")
    for output in _add_blocks(steps, steps.folded_conv, depth, widths, numbered=True):
        steps.pooled_features(output)
    _, *exits = itertools.accumulate(DEPTHS[depth][0])
    return Backbone(name, steps, **IMAGENET, **FROZEN_TRUNK, exits=tuple(exits))


def _add_blocks(
    steps: Steps, conv_norm: ConvNorm, depth: int, widths: Sequence[int], numbered: bool
) -> list[int]:
    """Adds all that follows the stem, and returns each residual block's output."""
    counts, bottleneck = DEPTHS[depth]
    x, outputs = steps.then("pool", kernel=3, stride=2), []
    for stage, (inner, count) in enumerate(zip(widths, counts, strict=True)):
        width = 4 * inner if bottleneck else inner
        for block in range(count):
            steps.block += numbered
            stride = 2 if stage and not block else 1
            y = conv_norm(inner, 1, 1, "relu", x) if bottleneck else x
            y = conv_norm(inner, 3, stride, "relu", y)
            y = conv_norm(width, 1 if bottleneck else 3, 1, None, y)
            if stride > 1 or steps[x].width != width:
                x = conv_norm(width, 1, stride, None, x)
            x = steps.add(y, x, "relu")
            outputs.append(x)
    return outputs
