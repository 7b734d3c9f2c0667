"""The MobileNets and EfficientNets, as timm builds them, up to their last block."""

from collections.abc import Sequence
from typing import NamedTuple

from dvn_tf.spec.mobile_blocks import (
    Builder,
    ConvBlock,
    InvertedResidual,
    TimmNames,
    UniversalInvertedBottleneck,
)
from dvn_tf.spec.steps import FROZEN_TRUNK, IMAGENET, Backbone

WIDE_MAP_BLOCKS = 2  # A level reads the expanded feature maps of its last two blocks.

Stage = Sequence[ConvBlock | InvertedResidual | UniversalInvertedBottleneck]


class Family(NamedTuple):
    """`stem` is a width and an activation. By default, levels end at the blocks in `exits`."""

    timm_name: str
    stem: tuple[int, str]
    stages: Sequence[Stage]
    exits: tuple[int, ...]


def _stage(
    width: int,
    kernel: int,
    stride: int,
    expansions: Sequence[float],
    activation: str,
    gate: str | None = None,
) -> Stage:
    """Inverted residual blocks, one for each expansion. The first has the stride."""
    return [
        InvertedResidual(width, kernel, 1 if index else stride, expansion, activation, gate)
        for index, expansion in enumerate(expansions)
    ]


def _efficientnet(activation: str, gate: str | None) -> list[Stage]:
    return [
        _stage(16, 3, 1, [1], activation, gate),
        _stage(24, 3, 2, [6, 6], activation, gate),
        _stage(40, 5, 2, [6, 6], activation, gate),
        _stage(80, 3, 2, [6, 6, 6], activation, gate),
        _stage(112, 5, 1, [6, 6, 6], activation, gate),
        _stage(192, 5, 2, [6, 6, 6, 6], activation, gate),
        _stage(320, 3, 1, [6], activation, gate),
    ]


FAMILIES = {
    "mobilenetv2": Family(
        "mobilenetv2_100.ra_in1k",
        (32, "relu6"),
        [
            _stage(16, 3, 1, [1], "relu6"),
            _stage(24, 3, 2, [6, 6], "relu6"),
            _stage(32, 3, 2, [6, 6, 6], "relu6"),
            _stage(64, 3, 2, [6, 6, 6, 6], "relu6"),
            _stage(96, 3, 1, [6, 6, 6], "relu6"),
            _stage(160, 3, 2, [6, 6, 6], "relu6"),
            _stage(320, 3, 1, [6], "relu6"),
        ],
        exits=(7, 13, 17),
    ),
    "mobilenetv3-small": Family(
        "mobilenetv3_small_100.lamb_in1k",
        (16, "hard_silu"),
        [
            _stage(16, 3, 2, [1], "relu", "hard_sigmoid"),
            _stage(24, 3, 2, [4.5, 3.67], "relu"),
            _stage(40, 5, 2, [4, 6, 6], "hard_silu", "hard_sigmoid"),
            _stage(48, 5, 1, [3, 3], "hard_silu", "hard_sigmoid"),
            _stage(96, 5, 2, [6, 6, 6], "hard_silu", "hard_sigmoid"),
        ],
        exits=(4, 8, 11),
    ),
    "mobilenetv3-large": Family(
        "mobilenetv3_large_100.ra_in1k",
        (16, "hard_silu"),
        [
            _stage(16, 3, 1, [1], "relu"),
            _stage(24, 3, 2, [4, 3], "relu"),
            _stage(40, 5, 2, [3, 3, 3], "relu", "hard_sigmoid"),
            _stage(80, 3, 2, [6, 2.5, 2.3, 2.3], "hard_silu"),
            _stage(112, 3, 1, [6, 6], "hard_silu", "hard_sigmoid"),
            _stage(160, 5, 2, [6, 6, 6], "hard_silu", "hard_sigmoid"),
        ],
        exits=(7, 12, 15),
    ),
    "mobilenetv4-small": Family(
        "mobilenetv4_conv_small.e2400_r224_in1k",
        (32, "relu"),
        [
            [ConvBlock(32, 3, stride=2), ConvBlock(32, 1)],
            [ConvBlock(96, 3, stride=2), ConvBlock(64, 1)],
            [
                UniversalInvertedBottleneck(96, 5, 5, 3, stride=2),
                *[UniversalInvertedBottleneck(96, 0, 3, 2)] * 4,
                UniversalInvertedBottleneck(96, 3, 0, 4),
            ],
            [
                UniversalInvertedBottleneck(128, 3, 3, 6, stride=2),
                UniversalInvertedBottleneck(128, 5, 5, 4),
                UniversalInvertedBottleneck(128, 0, 5, 4),
                UniversalInvertedBottleneck(128, 0, 5, 3),
                *[UniversalInvertedBottleneck(128, 0, 3, 4)] * 2,
            ],
        ],
        exits=(5, 12, 16),
    ),
    "efficientnet-b0": Family(
        "efficientnet_b0.ra_in1k", (32, "silu"), _efficientnet("silu", "sigmoid"), exits=(8, 11, 15)
    ),
    "efficientnet-lite0": Family(
        "efficientnet_lite0.ra_in1k", (32, "relu6"), _efficientnet("relu6", None), exits=(8, 11, 15)
    ),
}


def describe(name: str) -> tuple[Backbone, TimmNames]:
    """A backbone, and where timm keeps its weights."""
    family, builder = FAMILIES[name], Builder()
    steps, blocks = builder.steps, []
    x = builder.conv(("conv_stem", "bn1"), *family.stem, kernel=3, stride=2)
    for number, stage in enumerate(family.stages):
        for index, block in enumerate(stage):
            steps.block += 1
            blocks.append(block.write(builder, x, f"blocks.{number}.{index}."))
            x = blocks[-1].output
    for output, wide in blocks:
        steps.pooled_features(output)
        if wide:
            steps.pooled_features(wide, read_within=WIDE_MAP_BLOCKS)
    return Backbone(name, steps, **IMAGENET, **FROZEN_TRUNK, exits=family.exits), builder.names
