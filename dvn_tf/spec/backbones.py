"""WRN and ResNet as plain lists of steps, which training, extraction and costs all walk."""

import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

from dvn_tf.errors import DvnError
from dvn_tf.spec.tasks import Task, either

MAX_DEPTH = 202
MAX_WIDTH_FACTOR = 16

# By depth: the blocks of each stage, and whether they are bottlenecks.
CLASSIC_DEPTHS = {18: ((2, 2, 2, 2), False), 34: ((3, 4, 6, 3), False), 50: ((3, 4, 6, 3), True)}
_IMAGENET_MEAN = (123.675, 116.28, 103.53)
_IMAGENET_SCALE = (58.395, 57.12, 57.375)


@dataclass(frozen=True)
class Step:
    """One operation on feature maps. Windows are square, and padded as `padding` says.

    - `input`: the task's own convolution of the normalised pixels; see `Backbone.input_layer`.
    - `conv`: a convolution without bias, with a block for each pair of units.
    - `norm`: the (task, level)'s own batch norm.
    - `pool`: max pooling, of maps that a ReLU has passed.
    - `shortcut`: 2 x 2 average pooling, then zeros after each unit's channels, up to `width`.
    - `add`: the sum of its two inputs.

    `inputs` are positions of earlier steps. `width` is the whole backbone's output channels.
    `relu` ends the step with a ReLU.
    """

    op: Literal["input", "conv", "norm", "pool", "shortcut", "add"]
    inputs: tuple[int, ...]
    width: int
    kernel: int = 1
    stride: int = 1
    relu: bool = False


class InputLayer(NamedTuple):
    """The window, stride and input channels of a task's first convolution."""

    kernel: int
    stride: int
    colours: int


@dataclass(frozen=True)
class Backbone:
    """A named list of steps. The last step's maps are averaged, and go to the head.

    Pixels of 0 to 255 enter as (pixel - pixel_mean) / pixel_scale. A `classic` backbone computes
    just what PyTorch's ResNets do: it centres its windows, takes grey as three equal colours, and
    has one input layer for every image size.
    """

    name: str
    steps: tuple[Step, ...]
    classic: bool = False
    pixel_mean: float | tuple[float, ...] = 120.0
    pixel_scale: float | tuple[float, ...] = 64.0
    norm_epsilon: float = 1e-4

    def positions(self, op: str) -> list[int]:
        """Where the steps of one kind stand."""
        return [position for position, step in enumerate(self.steps) if step.op == op]

    def input_width(self, position: int) -> int:
        """The whole backbone's channels going into a step."""
        return self.steps[self.steps[position].inputs[0]].width

    def input_layer(self, task: Task) -> InputLayer:
        """A task's input layer. Its window is widened where a large stride would skip pixels."""
        first = self.steps[0]
        if self.classic:
            return InputLayer(first.kernel, first.stride, 3)
        return InputLayer(max(first.kernel, 2 * task.stride - 1), task.stride, task.image_shape[2])


def padding(size: int, kernel: int, stride: int, centred: bool) -> tuple[int, int]:
    """The zeros before and after an axis, which leave ceil(size / stride) windows.

    TensorFlow's SAME puts an odd zero last. With `centred`, the first pixel is a window's centre.
    """
    total = max((-(-size // stride) - 1) * stride + kernel - size, 0)
    before = kernel // 2 if centred else total // 2
    return before, total - before


def parse_backbone(name: str) -> Backbone:
    """Reads `wrn-DEPTH-WIDTH`, `resnet-DEPTH[-WIDTH]` or `classic-DEPTH[-WIDTH]`."""
    pattern = r"(wrn|resnet|classic)-?(\d{1,6})(?:-(\d*\.?\d+))?"
    match = re.fullmatch(pattern, str(name).strip().lower())
    if not match or (match[1] == "wrn" and not match[3]):
        raise DvnError(
            "backbone must be wrn-DEPTH-WIDTH, resnet-DEPTH[-WIDTH] or classic-DEPTH[-WIDTH], "
            f"such as wrn-14-2, resnet-42 or resnet-18-0.5; got {name!r}"
        )
    family, depth, factor = match[1], int(match[2]), float(match[3] or 1)
    if family == "wrn":
        base, stages, known = 16, 3, depth >= 8 and depth % 6 in (2, 4)
        rule = f"8, 10, 14, 16, 20, 22, 26, 28, 32, ... (6n + 2 or 6n + 4), up to {MAX_DEPTH}"
    elif family == "classic":
        base, stages, known, rule = 64, 4, depth in CLASSIC_DEPTHS, either(list(CLASSIC_DEPTHS))
    else:
        base, stages, known = 64, 4, depth >= 10 and depth % 8 == 2
        rule = f"10, 18, 26, 34, 42, ... (8n + 2), up to {MAX_DEPTH}"
    if not known or depth > MAX_DEPTH:
        raise DvnError(f"a {family} depth must be {rule}; got {depth}")
    if not 1 / base <= factor <= MAX_WIDTH_FACTOR:
        raise DvnError(
            f"a {family} width must be from {1 / base:g} to {MAX_WIDTH_FACTOR}; got {factor:g}"
        )
    widths = [round(base * factor) * 2**stage for stage in range(stages)]
    name = f"{family}-{depth}" + ("" if family != "wrn" and factor == 1 else f"-{factor:g}")
    if family == "classic":
        classic = _classic_steps(widths, *CLASSIC_DEPTHS[depth])
        return Backbone(name, classic, True, _IMAGENET_MEAN, _IMAGENET_SCALE, norm_epsilon=1e-5)
    if family == "wrn":
        steps = [Step("input", (), widths[0], kernel=3)]
    else:
        steps = [Step("input", (), widths[0], kernel=7), Step("norm", (0,), widths[0], relu=True)]
    for stage, width in enumerate(widths):
        for block in range((depth - 2) // (2 * stages)):
            steps += _residual_block(steps, width, stride=2 if stage and not block else 1)
    steps.append(Step("norm", (len(steps) - 1,), widths[-1], relu=True))
    return Backbone(name, tuple(steps))


def _residual_block(before: list[Step], width: int, stride: int) -> list[Step]:
    """A pre-activation basic block, whose shortcut has no parameters."""
    x = len(before) - 1
    branch = [
        Step("norm", (x,), before[x].width, relu=True),
        Step("conv", (x + 1,), width, kernel=3, stride=stride),
        Step("norm", (x + 2,), width, relu=True),
        Step("conv", (x + 3,), width, kernel=3),
    ]
    if stride == 1:
        return [*branch, Step("add", (x + 4, x), width)]
    shortcut = Step("shortcut", (x,), width, kernel=2, stride=2)
    return [*branch, shortcut, Step("add", (x + 4, x + 5), width)]


def _classic_steps(widths: list[int], blocks: tuple[int, ...], narrowed: bool) -> tuple[Step, ...]:
    """He et al.'s post-activation ResNet. A bottleneck strides in its 3 x 3 convolution."""
    steps = [
        Step("input", (), widths[0], kernel=7, stride=2),
        Step("norm", (0,), widths[0], relu=True),
        Step("pool", (1,), widths[0], kernel=3, stride=2),
    ]

    def conv_and_norm(x: int, width: int, kernel: int, stride: int, relu: bool) -> int:
        steps.append(Step("conv", (x,), width, kernel, stride))
        steps.append(Step("norm", (len(steps) - 1,), width, relu=relu))
        return len(steps) - 1

    for stage, (inner, count) in enumerate(zip(widths, blocks, strict=True)):
        width = 4 * inner if narrowed else inner
        for block in range(count):
            x, stride = len(steps) - 1, 2 if stage and not block else 1
            y = conv_and_norm(x, inner, 1, 1, relu=True) if narrowed else x
            y = conv_and_norm(y, inner, 3, stride, relu=True)
            y = conv_and_norm(y, width, 1 if narrowed else 3, 1, relu=False)
            if stride > 1 or steps[x].width != width:
                x = conv_and_norm(x, width, 1, stride, relu=False)
            steps.append(Step("add", (y, x), width, relu=True))
    return tuple(steps)
