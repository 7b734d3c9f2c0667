"""The blocks of the mobile backbones, under the names that their papers and timm use."""

import itertools
from typing import NamedTuple

from dvn_tf.spec.steps import WHOLE_MAP, Steps

TimmNames = dict[int, tuple[str, str | None]]
"""By position, timm's names of each convolution and of its batch norm."""


class Builder:
    """Writes a backbone's steps, and notes timm's name for each."""

    def __init__(self) -> None:
        self.steps = Steps.from_pixels()
        self.names: TimmNames = {}

    def conv(
        self,
        names: tuple[str, str | None],
        width: int,
        activation: str | None = None,
        kernel: int = 1,
        stride: int = 1,
    ) -> int:
        """Adds a convolution. `names` are those of its kernel and of any batch norm."""
        at = self.steps.folded_conv(width, kernel, stride, activation)
        self.names[at] = names
        return at

    def depthwise(
        self, names: tuple[str, str], activation: str | None, kernel: int, stride: int = 1
    ) -> int:
        """The same for a depthwise convolution."""
        at = self.steps.then(
            "depthwise",
            kernel=kernel,
            stride=stride,
            activation=activation,
            per_channel=kernel**2 + 2,
        )
        self.names[at] = names
        return at

    def residual(self, x: int, y: int, stride: int) -> int:
        """Adds a block's input to its output, if the two have one shape."""
        same_shape = stride == 1 and self.steps[x].width == self.steps[y].width
        return self.steps.add(y, x) if same_shape else y


class Maps(NamedTuple):
    """The positions of a block's output, and of the wide map inside it, if it has one."""

    output: int
    wide: int | None = None


class ConvBlock(NamedTuple):
    """One convolution with a ReLU, as in MobileNetV4's first stages."""

    width: int
    kernel: int
    stride: int = 1

    def write(self, builder: Builder, x: int, prefix: str) -> Maps:
        names = f"{prefix}conv", f"{prefix}bn1"
        return Maps(builder.conv(names, self.width, "relu", self.kernel, self.stride))


class InvertedResidual(NamedTuple):
    """MobileNetV2's block. With a `gate`, squeeze-and-excitation ends in that activation."""

    width: int
    kernel: int
    stride: int
    expansion: float
    activation: str
    gate: str | None = None

    def write(self, builder: Builder, x: int, prefix: str) -> Maps:
        steps, norms = builder.steps, (f"{prefix}bn{n}" for n in itertools.count(1))
        width = _make_divisible(steps[x].width * self.expansion)
        if self.expansion != 1:
            builder.conv((f"{prefix}conv_pw", next(norms)), width, self.activation)
        names = f"{prefix}conv_dw", next(norms)
        wide = builder.depthwise(names, self.activation, self.kernel, self.stride)
        if self.gate:
            steps.then("mean", kernel=WHOLE_MAP)
            if self.gate == "sigmoid":  # as in EfficientNet
                squeezed = steps[x].width // 4, self.activation
            else:
                squeezed = _make_divisible(width / 4), "relu"
            builder.conv((f"{prefix}se.conv_reduce", None), *squeezed)
            gate = builder.conv((f"{prefix}se.conv_expand", None), width, self.gate)
            steps.then("multiply", of=wide, inputs=(wide, gate))
        projection = "conv_pw" if self.expansion == 1 else "conv_pwl"
        y = builder.conv((prefix + projection, next(norms)), self.width)
        return Maps(builder.residual(x, y, self.stride), wide)


class UniversalInvertedBottleneck(NamedTuple):
    """MobileNetV4's block. A kernel of 0 leaves that depthwise convolution out."""

    width: int
    start_kernel: int
    middle_kernel: int
    expansion: float
    stride: int = 1

    def write(self, builder: Builder, x: int, prefix: str) -> Maps:
        def names(layer: str) -> tuple[str, str]:
            return f"{prefix}{layer}.conv", f"{prefix}{layer}.bn"

        if self.start_kernel:
            builder.depthwise(names("dw_start"), None, self.start_kernel)
        width = _make_divisible(builder.steps[x].width * self.expansion)
        wide = builder.conv(names("pw_exp"), width, "relu")
        if self.middle_kernel:
            wide = builder.depthwise(names("dw_mid"), "relu", self.middle_kernel, self.stride)
        y = builder.conv(names("pw_proj"), self.width)
        return Maps(builder.residual(x, y, self.stride), wide)


def _make_divisible(width: float) -> int:
    """The nearest multiple of 8 that loses at most a tenth."""
    rounded = max(8, int(width + 4) // 8 * 8)
    return rounded + 8 * (rounded < 0.9 * width)
