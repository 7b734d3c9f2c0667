"""Copies a pretrained backbone's weights into a network of any layout."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.layers.body import Body
from dvn_tf.layers.slices import channel_units
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout


def check_fits(architecture: Architecture) -> None:
    """Refuses connected units that together are wider than the backbone."""
    for block, width in {(layer.block, layer.width) for layer in architecture.backbone.steps}:
        layout = architecture.layout.at(block)
        for units in _connected_units(layout):
            if len(channel_units(layout, units, width)) > width:
                raise DvnError(
                    "with pretrained weights, the widths of units that share levels must sum to 1 "
                    f"or less; units {units} are wider"
                )


def load_pretrained(body: Body, weights: Mapping[int, Sequence[np.ndarray]]) -> None:
    """Sets every level's layers from `weights`, which go by the layers' positions.

    Units that share levels divide a layer's channels among them, from the first channel on.
    Heads start at zero, since random ones would send noise through the trained layers.
    """
    backbone = body.architecture.backbone
    # Levels that compute the same output hold the same weights, so one of them is enough.
    targets = {
        key: (position, pair)
        for pair in body.layout.pairs()
        for position, key in body.architecture.output_keys(*pair).items()
        if position in weights
    }
    for position, pair in targets.values():
        (layer, options), spec = body.steps[position], backbone.steps[position]
        layout = body.layout.at(spec.block)
        outputs = _level_channels(layout, pair, spec.width)
        arrays = [
            values.take(outputs, axis=_output_axis(spec.kind, values))
            for values in weights[position]
        ]
        if spec.per_pair:
            inputs = _level_channels(layout, pair, backbone.input_width(position))
            arrays[0] = arrays[0].take(inputs, axis=-2)
        layer.assign(*pair, arrays, **options)
    for pair in body.layout.pairs():
        last_kernel = body.head.views(*pair)[-2]
        last_kernel.assign(np.zeros(last_kernel.shape))


def _output_axis(kind: str, values: np.ndarray) -> int:
    return -2 if kind == "depthwise" and values.ndim > 1 else -1


def _level_channels(layout: Layout, pair: tuple[int, int], width: int) -> np.ndarray:
    """Which of a pretrained layer's `width` channels a (task, level) takes."""
    level = layout.units(*pair)
    units = next(units for units in _connected_units(layout) if level[0] in units)
    return np.flatnonzero(np.isin(channel_units(layout, units, width), level))


def _connected_units(layout: Layout) -> list[list[int]]:
    """The groups of units that are linked by sharing a level."""
    groups: list[set[int]] = []
    for level in filter(None, map(set, itertools.chain(*layout.table))):
        joined = level.union(*(group for group in groups if group & level))
        groups = [*(group for group in groups if not group & level), joined]
    return list(map(sorted, groups))
