"""The arena in which TFLite Micro runs a list of operators, worked out without it.

This follows its greedy memory planner, and its records as a 64-bit build sizes them.
"""

from collections.abc import Sequence
from typing import NamedTuple

_ALIGNMENT = 16
# What stays in the arena beside the maps: for the interpreter, for each operator with its tensors,
# and for each output channel of a convolution, which has a multiplier and a shift.
_ARENA_FIXED, _ARENA_PER_OPERATOR, _ARENA_PER_CHANNEL = 2200, 210, 8
_PLANNING_PER_OPERATOR = 140  # The planner works where the maps will lie.


class Node(NamedTuple):
    """An operator. `inputs` are the places of earlier nodes, and the first node is the input."""

    inputs: tuple[int, ...]
    output_bytes: int
    convolved_channels: int = 0


def arena_bytes(nodes: Sequence[Node]) -> int:
    """The arena in which these operators run. An output that nothing reads stays to the end."""
    ends = {source: at for at, node in enumerate(nodes) for source in node.inputs}
    placed: list[tuple[int, int, int, int]] = []  # start, end, first use, last use
    for at, node in sorted(enumerate(nodes), key=lambda each: (-each[1].output_bytes, -each[0])):
        size, start, last = _aligned(node.output_bytes), 0, ends.get(at, len(nodes))
        for begins, finishes, _, _ in sorted(p for p in placed if p[2] <= last and at <= p[3]):
            if begins - start >= size:
                break
            start = max(start, finishes)
        placed.append((start, start + size, at, last))
    maps = max(_PLANNING_PER_OPERATOR * len(nodes), *(end for _, end, _, _ in placed))
    channels = sum(node.convolved_channels for node in nodes)
    records = _ARENA_FIXED + _ARENA_PER_OPERATOR * len(nodes) + _ARENA_PER_CHANNEL * channels
    return _aligned(maps + records)


def is_widened(map_bytes: int, largest_map_bytes: int, stride: int) -> bool:
    """Whether a kernel gains a row and a column of zeros, which saves a padded copy of its input.

    That costs arithmetic, so it is done only where the map and its copy would set the peak.
    """
    return stride == 2 and 2 * map_bytes > largest_map_bytes


def _aligned(size: int) -> int:
    return size + -size % _ALIGNMENT
