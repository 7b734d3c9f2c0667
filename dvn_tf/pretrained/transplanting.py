"""Puts a pretrained backbone's weights into a network of any layout."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.pretrained.shrinking import Weights, shrink
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.progress import Progress


def check_fits(architecture: Architecture) -> None:
    """Refuses joined units that are wider than the backbone."""
    for units in _joined_units(architecture.layout):
        if any(mine > width for width, mine in _widths(architecture, units)):
            raise DvnError(
                "with pretrained weights, the widths of units that share levels must sum to 1 or "
                f"less; units {units} are wider"
            )


def transplant(
    net: VirtualNetwork,
    whole: Weights,
    images: Callable[[], Sequence[tf.Tensor]],
    progress: Progress,
) -> None:
    """Units that share levels divide the backbone among them, or a copy shrunk to their width.

    `images` gives batches to fit such copies to. Heads start at zero: random ones would send
    noise through the trained layers.
    """
    architecture = net.architecture

    @functools.cache
    def copy_with(widths: tuple[tuple[int, int], ...]) -> Weights:
        if all(mine == width for width, mine in widths):
            return whole
        return shrink(architecture.backbone, whole, dict(widths), images(), progress)

    for units in _joined_units(net.layout):
        _divide(net, copy_with(_widths(architecture, units)), units)
    for head in net.heads.values():
        head.kernels[-1].assign(np.zeros(head.kernels[-1].shape, np.float32))


def _joined_units(layout: Layout) -> list[list[int]]:
    groups: list[set[int]] = []
    for level in map(set, itertools.chain(*layout.table)):
        joined = level.union(*(group for group in groups if group & level))
        groups = [*(group for group in groups if not group & level), joined]
    return list(map(sorted, groups))


def _widths(architecture: Architecture, units: list[int]) -> tuple[tuple[int, int], ...]:
    """Each of the backbone's widths, with what these units have of it."""
    widths = sorted({step.width for step in architecture.backbone.steps})
    return tuple((n, sum(architecture.layout.channels(n)[u] for u in units)) for n in widths)


def _divide(net: VirtualNetwork, weights: Weights, units: list[int]) -> None:
    backbone, layout = net.architecture.backbone, net.layout

    def cut(values: np.ndarray, width: int, wanted: Sequence[int], axis: int = -1) -> np.ndarray:
        owners = np.repeat(units, [layout.channels(width)[unit] for unit in units])
        return values.compress(np.isin(owners, wanted), axis)

    for layer in net.input_layers.values():
        for unit in layer.blocks.keys() & units:
            layer.blocks[unit].assign(cut(weights[0], backbone.steps[0].width, [unit]))
    for at, conv in net.convs.items():
        for i, o in conv.blocks.keys() & itertools.product(units, units):
            rows = cut(weights[at], backbone.input_width(at), [i], axis=2)
            conv.blocks[i, o].assign(cut(rows, backbone.steps[at].width, [o]))
    for pair, norms in net.norms.items():
        if (level := layout.units(*pair))[0] in units:
            positions = backbone.positions("norm")
            rows = np.hstack(
                [cut(weights[at], backbone.steps[at].width, level) for at in positions]
            )
            norms.scale.assign(rows[0])
            norms.offset.assign(rows[1])
            norms.statistics.assign(rows[2:])
