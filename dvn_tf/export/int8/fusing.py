"""Folds batch norms, constants and ReLUs into the operator before them."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from dvn_tf.export.int8.operators import Operator, Tensor
from dvn_tf.layers.base import Pair

_CLIPPING = ("conv", "depthwise", "add", "subtract")


def fuse(levels: Mapping[Pair, list[Operator]]) -> dict[Pair, list[Operator]]:
    """Each level's fused operators. Levels that compute the same get the same `Operator`."""
    every = [op for operators in levels.values() for op in operators]
    readers = defaultdict(set)
    for op in every:
        for tensor in op.inputs:
            readers[tensor].add(op.output)
    read_once = {tensor for tensor, outputs in readers.items() if len(outputs) == 1}
    shared, known = with_shared_kernels(every), dict[object, Operator]()
    return {
        pair: [
            known.setdefault((op.output, op.inputs), op) for op in _fused(ops, read_once, shared)
        ]
        for pair, ops in levels.items()
    }


def with_shared_kernels(operators: Iterable[Operator]) -> set[Tensor]:
    """The outputs of convolutions whose blocks also serve other maps, as levels by width do.

    Such a block is stored once, so it must be rounded alike wherever it is used.
    """
    users = defaultdict(set)
    for op in operators:
        if op.view:
            for key in op.view.keys:
                users[op.view.sliced, key].add(op.output)
    return {output for outputs in users.values() if len(outputs) > 1 for output in outputs}


def _fused(
    operators: list[Operator], read_once: Collection[Tensor], shared: Collection[Tensor]
) -> list[Operator]:
    fused: list[Operator] = []
    places: dict[Tensor, int] = {}
    for op in operators:
        source, merged = op.inputs[0], None
        if op.is_affine and source in read_once and source in places and not op.output.standardised:
            first = fused[places[source]]
            merged = _merged(first, op, kernel_is_free=source not in shared and not op.view)
        if merged:
            places[op.output] = places[source]
            fused[places[source]] = merged
        else:
            places[op.output] = len(fused)
            fused.append(op)
    return fused


def _merged(first: Operator, affine: Operator, kernel_is_free: bool) -> Operator | None:
    """One operator that does the work of both, if there is one."""
    gain = affine.kernel.ravel()
    low, high = max(first.low, affine.low), min(first.high, affine.high)
    clipped = dataclasses.replace(first, output=affine.output, low=low, high=high)
    if first.output.standardised:
        return None
    only_clips = not affine.private and np.all(gain == 1) and not affine.bias.any()
    if only_clips:
        return clipped if first.kind in _CLIPPING else None
    if first.has_kernel and kernel_is_free and (first.low, first.high) == (-math.inf, math.inf):
        return dataclasses.replace(
            clipped,
            kernel=first.kernel * first.by_output(gain),
            bias=first.bias * gain + affine.bias,
            private=first.private or affine.private,
        )
    return None
