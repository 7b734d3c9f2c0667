"""Puts a pretrained backbone's weights into a network of any layout."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.layers.body import Body
from dvn_tf.layers.slices import channel_units
from dvn_tf.pretrained.shrinking import Weights, shrink
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.progress import Progress


def check_fits(architecture: Architecture) -> None:
    """Refuses joined units that are wider than the backbone."""
    for units in () if architecture.layout.spans else _joined_units(architecture.layout):
        if any(mine > width for width, mine in _widths(architecture, units)):
            raise DvnError(
                "with pretrained weights, the widths of units that share levels must sum to 1 or "
                f"less; units {units} are wider"
            )


def load_pretrained(
    body: Body,
    whole: Weights,
    images: Callable[[], Sequence[tf.Tensor]],
    progress: Progress,
) -> None:
    """Units that share levels divide the backbone among them, or a copy shrunk to their width.

    `images` gives batches to fit such copies to. Heads start at zero: random ones would send
    noise through the trained layers.
    """
    architecture = body.architecture

    @functools.cache
    def copy_with(widths: tuple[tuple[int, int], ...]) -> Weights:
        if all(mine == width for width, mine in widths):
            return whole
        return shrink(architecture.backbone, whole, dict(widths), images(), progress)

    if body.layout.spans:
        _copy_whole(body, whole)
    else:
        for units in _joined_units(body.layout):
            _divide(body, copy_with(_widths(architecture, units)), units)
    for pair in body.layout.pairs():
        last_kernel = body.head.views(*pair)[-2]
        last_kernel.assign(np.zeros(last_kernel.shape))


def _copy_whole(body: Body, weights: Weights) -> None:
    """A unit that is a run of blocks takes those blocks as they are."""
    steps = {
        key: (at, pair)
        for pair in body.layout.pairs()
        for at, key in body.architecture.output_keys(*pair).items()
        if at in weights
    }
    for at, pair in steps.values():
        body.steps[at][0].assign(*pair, weights[at])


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


def _divide(body: Body, weights: Weights, units: list[int]) -> None:
    backbone, layout = body.architecture.backbone, body.layout

    def cut(values: np.ndarray, width: int, level: Sequence[int], axis: int) -> np.ndarray:
        return values.compress(np.isin(channel_units(layout, units, width), level), axis)

    for pair, (at, arrays) in itertools.product(layout.pairs(), weights.items()):
        if (level := layout.units(*pair))[0] in units:
            (layer, options), step = body.steps[at], backbone.steps[at]
            arrays = [cut(values, step.width, level, -1) for values in arrays]
            if step.per_pair:
                arrays = [cut(values, backbone.input_width(at), level, -2) for values in arrays]
            layer.assign(*pair, arrays, **options)
