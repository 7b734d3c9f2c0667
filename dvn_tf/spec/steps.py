"""A backbone as a description: a list of steps, each naming a kind of layer."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self

from dvn_tf.errors import DvnError
from dvn_tf.spec.tasks import Task

WHOLE_MAP = 0
"""The `kernel` of a step whose window is the whole map."""
IMAGENET: dict[str, Any] = {
    "centred": True,
    "fixed_input": True,
    "pixel_mean": (123.675, 116.28, 103.53),
    "pixel_scale": (58.395, 57.12, 57.375),
    "norm_epsilon": 1e-5,
}
"""What a backbone needs to compute as PyTorch's ImageNet models do."""

FROZEN_TRUNK: dict[str, Any] = {"method": "exits", "recipe": "fine_tune", "image_size": 160}
"""The defaults of a backbone whose levels are nested by depth."""


@dataclass(frozen=True)
class LayerSpec:
    """One layer of a backbone, as plain data, so that a device can read its cost.

    Attributes:
        kind: The name under which a class of `dvn_tf.layers` is registered.
        inputs: The positions of the earlier steps that it takes.
        width: The whole backbone's output channels.
        kernel: The side of its square window.
        stride: The window's stride.
        activation: What follows the layer, by its name in Keras.
        per_pair: Its parameters for each pair of an input and an output channel.
        per_channel: Its parameters for each output channel, which all levels share.
        per_level: Its parameters for each output channel, which each level has to itself.
        read: Whether the heads read its output.
        block: Its block's number, where units are runs of blocks. The stem is block 0.
        read_within: If not 0, only a level that ends within so many blocks reads it.
    """

    kind: str
    inputs: tuple[int, ...]
    width: int
    kernel: int = 1
    stride: int = 1
    activation: str | None = None
    _: KW_ONLY
    per_pair: int = 0
    per_channel: int = 0
    per_level: int = 0
    read: bool = False
    block: int = 0
    read_within: int = 0


class Steps(list[LayerSpec]):
    """Writes a backbone's steps, from each task's own input layer on.

        steps = Steps(width=16, kernel=3)
        skip = steps.norm("relu")
        steps.conv(16, kernel=3)
        steps.add(steps.norm(), skip, "relu")
        steps.mean()

    Each method takes the latest step's output, or that of step `of`, and returns its position.
    """

    def __init__(self, width: int, kernel: int, stride: int = 1) -> None:
        super().__init__([LayerSpec("input", (), width, kernel, stride)])
        self.block = 0

    @classmethod
    def from_pixels(cls) -> Self:
        """Steps that begin with the normalised pixels, so that the tasks share every layer."""
        steps = cls(3, 1)
        steps[0] = LayerSpec("pixels", (), 3)
        return steps

    def then(
        self, kind: str, *, of: int | None = None, width: int | None = None, **fields: Any
    ) -> int:
        """Adds a layer of any kind, with `fields` as in `LayerSpec`. The width stays by default."""
        source = len(self) - 1 if of is None else of
        fields = {"inputs": (source,), "block": self.block, **fields}
        self.append(LayerSpec(kind, width=width or self[source].width, **fields))
        return len(self) - 1

    def conv(self, width: int, kernel: int, stride: int = 1, of: int | None = None) -> int:
        """A convolution with a block for each pair of units."""
        window = {"kernel": kernel, "stride": stride}
        return self.then("conv", of=of, width=width, per_pair=kernel**2, **window)

    def norm(self, activation: str | None = None, of: int | None = None) -> int:
        """Each level's own batch norm."""
        return self.then("norm", of=of, activation=activation, per_level=2)

    def add(self, one: int, other: int, activation: str | None = None) -> int:
        """The sum of two steps."""
        return self.then("add", of=one, inputs=(one, other), activation=activation)

    def mean(self, of: int | None = None) -> int:
        """Each channel's mean over the map, which the heads read."""
        return self.then("mean", of=of, kernel=WHOLE_MAP, read=True)

    def folded_conv(
        self, width: int, kernel: int, stride: int, activation: str | None, of: int | None = None
    ) -> int:
        """A convolution with a frozen batch norm folded into it, as a scale and an offset."""
        fields = {"kernel": kernel, "stride": stride, "activation": activation}
        return self.then("conv", of=of, width=width, per_pair=kernel**2, per_channel=2, **fields)

    def pooled_features(self, of: int, read_within: int = 0) -> None:
        """What the heads of a frozen trunk read of one map: each channel's mean and spread."""
        for kind in ("mean", "spread"):
            fields = {"block": self[of].block, "read": True, "read_within": read_within}
            self.then(kind, of=of, kernel=WHOLE_MAP, **fields)


class InputLayer(NamedTuple):
    """The window, stride and input channels of a task's first convolution."""

    kernel: int
    stride: int
    colours: int


@dataclass(frozen=True)
class Backbone:
    """A named list of steps, which `VirtualNetwork` and `train` take in place of a name.

    Attributes:
        name: What reports call it.
        steps: As `Steps` writes them.
        centred: Pads so that the first pixel is a window's centre, as PyTorch does.
        fixed_input: Takes grey as three equal colours, and keeps its stride at any image size.
        pixel_mean: Pixels of 0 to 255 enter as (pixel - pixel_mean) / pixel_scale.
        pixel_scale: See `pixel_mean`.
        norm_epsilon: What batch norm adds to a variance.
        method: The default method.
        recipe: The default recipe.
        exits: The blocks at which levels end by default, where units are runs of blocks.
        image_size: The default side of images, or None for that of the data.
    """

    name: str
    steps: Sequence[LayerSpec]
    _: KW_ONLY
    centred: bool = False
    fixed_input: bool = False
    pixel_mean: float | tuple[float, ...] = 120.0
    pixel_scale: float | tuple[float, ...] = 64.0
    norm_epsilon: float = 1e-4
    method: str = "dvn"
    recipe: str = "balanced"
    exits: tuple[int, ...] = ()
    image_size: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", tuple(self.steps))
        for position, step in enumerate(self.steps):
            if (position and not step.inputs) or not all(0 <= at < position for at in step.inputs):
                raise DvnError(
                    f"a step must take earlier steps; step {position} of {self.name} takes "
                    f"{step.inputs}"
                )
        if not any(step.read for step in self.steps):
            raise DvnError(f"the heads must read some step of {self.name}; end it with mean()")

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`, after JSON has turned tuples into lists."""

        def tuples(fields: dict[str, Any]) -> dict[str, Any]:
            return {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}

        return cls(**tuples(stored | {"steps": [LayerSpec(**tuples(s)) for s in stored["steps"]]}))

    @property
    def shares_input(self) -> bool:
        """Whether all tasks share the first layer, so that one colour frame can feed them all."""
        return self.steps[0].kind == "pixels"

    def positions(self, kind: str) -> list[int]:
        """Where the steps of one kind stand."""
        return [position for position, step in enumerate(self.steps) if step.kind == kind]

    def input_width(self, position: int) -> int:
        """The whole backbone's channels going into a step."""
        return self.steps[self.steps[position].inputs[0]].width

    def input_layer(self, task: Task) -> InputLayer:
        """A task's input layer. Its window is widened where a large stride would skip pixels."""
        first = self.steps[0]
        if self.fixed_input:
            return InputLayer(first.kernel, first.stride, 3)
        stride = first.stride * task.stride
        return InputLayer(max(first.kernel, 2 * stride - 1), stride, task.image_shape[2])


def needs_explicit_padding(sizes: Sequence[int], kernel: int, stride: int, centred: bool) -> bool:
    """Whether the zeros around a map of this height and width are not those of SAME padding."""
    sides = (padding(size, kernel, stride, centred) for size in sizes)
    return any(before > after for before, after in sides)


def padding(size: int, kernel: int, stride: int, centred: bool) -> tuple[int, int]:
    """The zeros before and after an axis, which leave ceil(size / stride) windows.

    TensorFlow's SAME puts an odd zero last. With `centred`, the first pixel is a window's centre.
    """
    total = max((-(-size // stride) - 1) * stride + kernel - size, 0)
    before = kernel // 2 if centred else total // 2
    return before, total - before
