"""In which order a step's terms run. Each lane runs one at a time, which bounds the memory."""

from collections.abc import Sequence

from dvn_tf.network import sampling
from dvn_tf.network.cpu.threads import on_cpu
from dvn_tf.spec.architecture import Architecture

Pair = tuple[int, int]


def divide(architecture: Architecture, pairs: Sequence[Pair], sampled: bool) -> list[list[Pair]]:
    """On a CPU, two lanes, so that one's small operations fill the other's gaps.

    One takes half of the work, from the largest term down. The other takes the rest from the
    smallest up, so that two of the largest do not meet.
    """
    if not on_cpu():
        return [list(pairs)]
    work = {
        pair: architecture.cost(*pair).macs
        * (sampling.chance(architecture.layout, *pair) if sampled else 1)
        for pair in pairs
    }
    down: list[Pair] = []
    up: list[Pair] = []
    room = sum(work.values()) / 2
    for pair in sorted(pairs, key=work.__getitem__, reverse=True):
        if work[pair] <= room:
            room -= work[pair]
            down.append(pair)
        else:
            up.insert(0, pair)
    return [down, up]
