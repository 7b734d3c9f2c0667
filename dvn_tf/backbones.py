"""WRN and ResNet as plain lists of steps, which training, extraction and costs all walk."""

import re
from dataclasses import dataclass
from typing import Literal

from dvn_tf.errors import DvnError

MAX_DEPTH = 202
MAX_WIDTH_FACTOR = 16

# Pixels of 0 to 255 enter as (pixel - PIXEL_MEAN) / PIXEL_SCALE.
PIXEL_MEAN = 120.0
PIXEL_SCALE = 64.0
NORM_EPSILON = 1e-4


@dataclass(frozen=True)
class Step:
    """One operation on feature maps. Windows are square, with TensorFlow's SAME padding.

    - `input`: the task's own convolution of the normalised pixels; see `Backbone.input_kernel`.
    - `conv`: a convolution without bias, with a block for each pair of units.
    - `norm`: the (task, level)'s own batch norm, then ReLU.
    - `shortcut`: 2 x 2 average pooling, then zeros after each unit's channels, up to `width`.
    - `add`: the sum of its two inputs.

    `inputs` are positions of earlier steps. `width` is the whole backbone's output channels.
    """

    op: Literal["input", "conv", "norm", "shortcut", "add"]
    inputs: tuple[int, ...]
    width: int
    kernel: int = 1
    stride: int = 1


@dataclass(frozen=True)
class Backbone:
    """A named list of steps. The last step's maps are averaged, and go to the head."""

    name: str
    steps: tuple[Step, ...]

    def positions(self, op: str) -> list[int]:
        """Where the steps of one kind stand."""
        return [position for position, step in enumerate(self.steps) if step.op == op]

    def input_width(self, position: int) -> int:
        """The whole backbone's channels going into a step."""
        return self.steps[self.steps[position].inputs[0]].width

    def input_kernel(self, stride: int) -> int:
        """The input layer's window, widened where a large stride would skip pixels."""
        return max(self.steps[0].kernel, 2 * stride - 1)


def parse_backbone(name: str) -> Backbone:
    """Reads `wrn-DEPTH-WIDTH`, `resnet-DEPTH` or `resnet-DEPTH-WIDTH`."""
    match = re.fullmatch(r"(wrn|resnet)-?(\d{1,6})(?:-(\d*\.?\d+))?", str(name).strip().lower())
    if not match or (match[1] == "wrn" and not match[3]):
        raise DvnError(
            "backbone must be wrn-DEPTH-WIDTH, resnet-DEPTH or resnet-DEPTH-WIDTH, such as "
            f"wrn-14-2, resnet-42 or resnet-18-0.5; got {name!r}"
        )
    family, depth, factor = match[1], int(match[2]), float(match[3] or 1)
    if family == "wrn":
        base, stages, known = 16, 3, depth >= 8 and depth % 6 in (2, 4)
        rule = "8, 10, 14, 16, 20, 22, 26, 28, 32, ... (6n + 2 or 6n + 4)"
    else:
        base, stages, known = 64, 4, depth >= 10 and depth % 8 == 2
        rule = "10, 18, 26, 34, 42, ... (8n + 2)"
    if not known or depth > MAX_DEPTH:
        raise DvnError(f"a {family} depth must be {rule}, up to {MAX_DEPTH}; got {depth}")
    if not 1 / base <= factor <= MAX_WIDTH_FACTOR:
        raise DvnError(
            f"a {family} width must be from {1 / base:g} to {MAX_WIDTH_FACTOR}; got {factor:g}"
        )
    widths = [round(base * factor) * 2**stage for stage in range(stages)]
    if family == "wrn":
        steps = [Step("input", (), widths[0], kernel=3)]
    else:
        steps = [Step("input", (), widths[0], kernel=7), Step("norm", (0,), widths[0])]
    for stage, width in enumerate(widths):
        for block in range((depth - 2) // (2 * stages)):
            steps += _residual_block(steps, width, stride=2 if stage and not block else 1)
    steps.append(Step("norm", (len(steps) - 1,), widths[-1]))
    suffix = "" if family == "resnet" and factor == 1 else f"-{factor:g}"
    return Backbone(f"{family}-{depth}{suffix}", tuple(steps))


def _residual_block(before: list[Step], width: int, stride: int) -> list[Step]:
    """A pre-activation basic block, whose shortcut has no parameters."""
    x = len(before) - 1
    branch = [
        Step("norm", (x,), before[x].width),
        Step("conv", (x + 1,), width, kernel=3, stride=stride),
        Step("norm", (x + 2,), width),
        Step("conv", (x + 3,), width, kernel=3),
    ]
    if stride == 1:
        return [*branch, Step("add", (x + 4, x), width)]
    shortcut = Step("shortcut", (x,), width, kernel=2, stride=2)
    return [*branch, shortcut, Step("add", (x + 4, x + 5), width)]
