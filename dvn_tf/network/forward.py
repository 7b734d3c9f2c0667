"""Walks the backbone's steps.

`run` is a pure function of tensors, so one traced copy of it serves every level of one size.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import tensorflow as tf

from dvn_tf.network import operations as ops
from dvn_tf.network.cpu.convolution import convolve
from dvn_tf.network.cpu.winograd import Winograd
from dvn_tf.spec.backbones import Backbone
from dvn_tf.spec.layout import Units

if TYPE_CHECKING:
    from dvn_tf.network.model import VirtualNetwork


@dataclass(frozen=True, eq=False)
class Pass:
    """One batch through one (task, level).

    Batch norm uses the batch's statistics for units from `live_from` up, and stored ones below.
    """

    task: int
    level: int
    images: tf.Tensor
    live_from: float = math.inf

    def units(self, net: "VirtualNetwork") -> Units:
        """The level's units, in the order in which tensors hold them."""
        return tuple(sorted(net.layout.units(self.task, self.level)))


@dataclass(frozen=True)
class Form:
    """All that `run` needs to know of passes that share their units, apart from tensors.

    `channels` has, for each step, each unit's channels. `frozen` has, for each pass, how many of
    the first units use stored statistics, and `strides` its input layer's stride.
    """

    backbone: Backbone
    channels: tuple[tuple[int, ...], ...]
    frozen: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: str

    @classmethod
    def of(cls, net: "VirtualNetwork", passes: Sequence[Pass], dtype: str) -> Self:
        """The form of these passes."""
        backbone, units = net.architecture.backbone, passes[0].units(net)
        sizes = {width: net.layout.channels(width) for width in {s.width for s in backbone.steps}}
        channels = tuple(tuple(sizes[step.width][u] for u in units) for step in backbone.steps)
        frozen = tuple(sum(u < p.live_from for u in units) for p in passes)
        strides = tuple(net.architecture.input_layer(p.task).stride for p in passes)
        return cls(backbone, channels, frozen, strides, dtype)


class Own(NamedTuple):
    """The weights that a (task, level) has to itself."""

    input: ops.Blocks
    norms: ops.NormWeights
    head: ops.HeadWeights


class Output(NamedTuple):
    """A pass's float32 logits, and the statistics that it used if any were the batch's."""

    logits: tf.Tensor
    statistics: tf.Tensor | None


def weights(
    net: "VirtualNetwork", passes: Sequence[Pass]
) -> tuple[dict[int, ops.Blocks], list[Own]]:
    """The variables of passes that share units: the blocks by position, and each pass's own."""
    units = passes[0].units(net)
    own = [
        Own(
            net.input_layers[p.task].active(units),
            net.norms[p.task, p.level].active(),
            net.heads[p.task, p.level].active(),
        )
        for p in passes
    ]
    return {position: conv.active(units) for position, conv in net.convs.items()}, own


def forward(net: "VirtualNetwork", route: Pass, dtype: str) -> Output:
    """Runs one pass on the network's own weights."""
    return run(Form.of(net, [route], dtype), [route.images], *ops.read(weights(net, [route])))[0]


def run(
    form: Form,
    images: Sequence[tf.Tensor],
    blocks: Mapping[int, ops.Blocks],
    own: Sequence[Own],
    training: bool = False,
) -> list[Output]:
    """Takes each pass from pixels to logits."""
    backbone, channels, centred = form.backbone, form.channels, form.backbone.classic
    sizes = [sum(channels[position]) for position in backbone.positions("norm")]
    norms = [iter(each.norms.split(sizes)) for each in own]
    moments: list[list[list[tf.Tensor]]] = [[] for _ in own]
    fast = Winograd(centred) if training else None

    maps: list[list[tf.Tensor]] = []  # [step][pass]
    for position, step in enumerate(backbone.steps):
        xs = maps[step.inputs[0]] if step.inputs else images
        match step.op:
            case "input":
                xs = [tf.cast(ops.normalised(backbone, x), form.dtype) for x in xs]
                ys = [
                    ops.conv(x, ops.assemble(each.input, form.dtype), stride, centred)
                    for x, each, stride in zip(xs, own, form.strides, strict=True)
                ]
            case "conv":
                kernel = ops.assemble(blocks[position], form.dtype)
                ys = convolve(xs, kernel, step.stride, centred, fast)
            case "norm":
                ys = []
                for x, frozen, weights, seen in zip(xs, form.frozen, norms, moments, strict=True):
                    stored = sum(channels[position][:frozen])
                    y, *used = ops.batch_norm(x, next(weights), stored, backbone.norm_epsilon)
                    ys.append(y)
                    seen.append(used)
            case "pool":
                ys = [ops.max_pool(x, step, centred) for x in xs]
            case "shortcut":
                ys = [ops.shortcut(x, channels[step.inputs[0]], channels[position]) for x in xs]
            case "add":
                ys = [x + y for x, y in zip(xs, maps[step.inputs[1]], strict=True)]
        maps.append(list(map(tf.nn.relu, ys)) if step.relu else ys)

    outputs = []
    for each, frozen, x, seen in zip(own, form.frozen, maps[-1], moments, strict=True):
        logits = ops.classify(x, each.head)
        statistics = None
        if frozen < len(channels[0]):
            statistics = tf.stack([ops.join(moment, 0) for moment in zip(*seen, strict=True)])
        outputs.append(Output(logits, statistics))
    return outputs
