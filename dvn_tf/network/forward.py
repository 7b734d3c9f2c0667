"""Walks the backbone's steps for (task, level)s that use the same units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import tensorflow as tf

from dvn_tf.network.convolution import convolve
from dvn_tf.network.layers import batch_norm, join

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


class Output(NamedTuple):
    """A pass's float32 logits, and the statistics that it used, shaped as `LevelNorms` has them."""

    logits: tf.Tensor
    statistics: tf.Tensor | None


def forward(
    net: "VirtualNetwork",
    passes: Sequence[Pass],
    dtype: str,
    kernels: Mapping[int, tf.Tensor] | None = None,
    training: bool = False,
) -> list[Output]:
    """Runs passes that share their units. `kernels`, by position, replaces the layers' own."""
    architecture, first = net.architecture, passes[0]
    backbone, units = (
        architecture.backbone,
        tuple(sorted(net.layout.units(first.task, first.level))),
    )
    widths = {step.width for step in backbone.steps}
    channels = {width: architecture.channels(first.task, first.level, width) for width in widths}
    norms = [iter(net.norms[p.task, p.level].split()) for p in passes]
    moments: list[list[tuple[tf.Tensor, tf.Tensor]]] = [[] for _ in passes]

    maps: list[list[tf.Tensor]] = []  # [step][pass]
    for position, step in enumerate(backbone.steps):
        xs = maps[step.inputs[0]] if step.inputs else []
        match step.op:
            case "input":
                ys = [net.input_layers[p.task](p.images, units=units, dtype=dtype) for p in passes]
            case "conv":
                kernel = kernels[position] if kernels else net.convs[position].kernel(units, dtype)
                ys = convolve(xs, kernel, step.stride, training)
            case "norm":
                ys = []
                for x, p, weights, seen in zip(xs, passes, norms, moments, strict=True):
                    frozen = sum(n for u, n in channels[step.width].items() if u < p.live_from)
                    y, mean, variance = batch_norm(x, next(weights), frozen)
                    ys.append(tf.nn.relu(y))
                    seen.append((mean, variance))
            case "shortcut":
                before = list(channels[backbone.input_width(position)].values())
                ys = [_shortcut(x, before, list(channels[step.width].values())) for x in xs]
            case "add":
                ys = [x + y for x, y in zip(xs, maps[step.inputs[1]], strict=True)]
        maps.append(ys)

    outputs = []
    for p, x, seen in zip(passes, maps[-1], moments, strict=True):
        logits = net.heads[p.task, p.level](_average(x))
        statistics = None
        if p.live_from <= units[-1]:
            statistics = tf.stack([join(moment, 0) for moment in zip(*seen, strict=True)])
        outputs.append(Output(logits, statistics))
    return outputs


def _shortcut(x: tf.Tensor, before: Sequence[int], after: Sequence[int]) -> tf.Tensor:
    """Pools, then pads each unit apart: padding the whole would move channels between units."""
    slices = tf.split(tf.nn.avg_pool2d(x, 2, 2, "SAME"), before, axis=3)
    padded = [
        tf.pad(piece, [[0, 0], [0, 0], [0, 0], [0, new - old]])
        for piece, old, new in zip(slices, before, after, strict=True)
    ]
    return join(padded, axis=3)


def _average(x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_mean(tf.cast(x, tf.float32), axis=(1, 2))
