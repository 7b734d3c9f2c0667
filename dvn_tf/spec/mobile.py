"""MobileNetV2, MobileNetV3 and EfficientNet-B0, as timm builds them, up to their last block."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from dvn_tf.spec.steps import FROZEN_TRUNK, IMAGENET, WHOLE_MAP, Backbone, Steps

WIDE_MAP_BLOCKS = 2  # A level reads the expanded feature maps of its last two blocks.


class Stage(NamedTuple):
    """Inverted residual blocks, one for each expansion. The first has the stride."""

    width: int
    kernel: int
    stride: int
    expansions: Sequence[float]
    activation: str
    squeezes: bool = False


class Family(NamedTuple):
    """`gate` ends squeeze-and-excitation. `exits` are the blocks at which levels end by default."""

    timm_name: str
    stem: tuple[int, str]
    stages: Sequence[Stage]
    exits: tuple[int, ...]
    gate: str = "hard_sigmoid"


FAMILIES = {
    "mobilenetv2": Family(
        "mobilenetv2_100.ra_in1k",
        (32, "relu6"),
        [
            Stage(width, 3, stride, [expansion] * blocks, "relu6")
            for expansion, width, blocks, stride in (
                *((1, 16, 1, 1), (6, 24, 2, 2), (6, 32, 3, 2), (6, 64, 4, 2)),
                *((6, 96, 3, 1), (6, 160, 3, 2), (6, 320, 1, 1)),
            )
        ],
        exits=(7, 13, 17),
    ),
    "mobilenetv3-small": Family(
        "mobilenetv3_small_100.lamb_in1k",
        (16, "hard_silu"),
        [
            Stage(16, 3, 2, [1], "relu", True),
            Stage(24, 3, 2, [4.5, 3.67], "relu"),
            Stage(40, 5, 2, [4, 6, 6], "hard_silu", True),
            Stage(48, 5, 1, [3, 3], "hard_silu", True),
            Stage(96, 5, 2, [6, 6, 6], "hard_silu", True),
        ],
        exits=(4, 8, 11),
    ),
    "mobilenetv3-large": Family(
        "mobilenetv3_large_100.ra_in1k",
        (16, "hard_silu"),
        [
            Stage(16, 3, 1, [1], "relu"),
            Stage(24, 3, 2, [4, 3], "relu"),
            Stage(40, 5, 2, [3, 3, 3], "relu", True),
            Stage(80, 3, 2, [6, 2.5, 2.3, 2.3], "hard_silu"),
            Stage(112, 3, 1, [6, 6], "hard_silu", True),
            Stage(160, 5, 2, [6, 6, 6], "hard_silu", True),
        ],
        exits=(7, 12, 15),
    ),
    "efficientnet-b0": Family(
        "efficientnet_b0.ra_in1k",
        (32, "silu"),
        [
            Stage(width, kernel, stride, [expansion] * blocks, "silu", True)
            for expansion, width, blocks, stride, kernel in (
                *((1, 16, 1, 1, 3), (6, 24, 2, 2, 3), (6, 40, 2, 2, 5), (6, 80, 3, 2, 3)),
                *((6, 112, 3, 1, 5), (6, 192, 4, 2, 5), (6, 320, 1, 1, 3)),
            )
        ],
        exits=(8, 11, 15),
        gate="sigmoid",
    ),
}


def describe(name: str) -> tuple[Backbone, dict[int, tuple[str, str | None]]]:
    """A backbone, and by position, timm's names of each convolution and of its batch norm."""
    family, steps, names = FAMILIES[name], Steps.from_pixels(), {}

    def conv(ours: tuple[int, int, int, str | None], *theirs: str, kind: str = "conv") -> int:
        width, kernel, stride, activation = ours
        # A batch norm with frozen statistics is a scale and an offset, which all levels share.
        weights = {"per_pair": kernel**2, "per_channel": 2}
        weights = weights if kind == "conv" else {"per_channel": kernel**2 + 2}
        at = steps.then(
            kind, width=width, kernel=kernel, stride=stride, activation=activation, **weights
        )
        names[at] = theirs[0], theirs[1] if theirs[1:] else None
        return at

    def block(x: int, stage: Stage, stride: int, expansion: float, at: str) -> int:
        before, activation = steps[x].width, stage.activation
        wide, norms = (
            _make_divisible(before * expansion),
            (f"{at}bn{n}" for n in itertools.count(1)),
        )
        if expansion != 1:
            conv((wide, 1, 1, activation), f"{at}conv_pw", next(norms))
        y = conv(
            (wide, stage.kernel, stride, activation), f"{at}conv_dw", next(norms), kind="depthwise"
        )
        wide_maps.append(y)
        if stage.squeezes:
            efficient = family.gate == "sigmoid"
            steps.then("mean", kernel=WHOLE_MAP)
            squeezed = (
                (before // 4, activation) if efficient else (_make_divisible(wide / 4), "relu")
            )
            conv((squeezed[0], 1, 1, squeezed[1]), f"{at}se.conv_reduce")
            gate = conv((wide, 1, 1, family.gate), f"{at}se.conv_expand")
            steps.then("multiply", of=y, inputs=(y, gate))
        y = conv(
            (stage.width, 1, 1, None),
            at + ("conv_pw" if expansion == 1 else "conv_pwl"),
            next(norms),
        )
        return steps.add(y, x) if stride == 1 and before == stage.width else y

    x = conv((family.stem[0], 3, 2, family.stem[1]), "conv_stem", "bn1")
    wide_maps: list[int] = []
    outputs = []
    for number, stage in enumerate(family.stages):
        for index, expansion in enumerate(stage.expansions):
            steps.block += 1
            x = block(
                x, stage, 1 if index else stage.stride, expansion, f"blocks.{number}.{index}."
            )
            outputs.append(x)
    for output, wide_map in zip(outputs, wide_maps, strict=True):
        steps.pooled_features(output)
        steps.pooled_features(wide_map, read_within=WIDE_MAP_BLOCKS)
    return Backbone(name, steps, **IMAGENET, **FROZEN_TRUNK, exits=family.exits), names


def _make_divisible(width: float) -> int:
    """The nearest multiple of 8 that loses at most a tenth."""
    rounded = max(8, int(width + 4) // 8 * 8)
    return rounded + 8 * (rounded < 0.9 * width)
