"""The bytes of weights that levels keep in memory, alone and together."""

import itertools
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from dvn_tf.runtime.manifest import Manifest
from dvn_tf.spec.architecture import BYTES_PER_WEIGHT, Architecture
from dvn_tf.storage.manifests import Sharing


class ResidentBytes(NamedTuple):
    """A level's own bytes, and the bytes of each group of kernels that it can share."""

    private: int
    shared: dict[Hashable, int]


def level_cost(
    architecture: Architecture, task: str, level: int, sharing: Sharing | None
) -> ResidentBytes:
    """What a level keeps resident. With no `sharing`, it has its own copy of everything."""
    units = tuple(sorted(architecture.layout.units(task, level)))
    if sharing is None:
        return ResidentBytes(architecture.cost(task, level).bytes, {})
    if sharing == "units":
        groups = list(map(frozenset, architecture.layout.cut.kernel_groups(units)))
    else:  # (i, o) and (o, i) are always resident together
        pairs = itertools.combinations_with_replacement(units, 2)
        groups = [frozenset({(i, o), (o, i)}) for i, o in pairs]
    own = architecture.private_parameters(task, level) + architecture.input_parameters(task, units)
    return ResidentBytes(
        BYTES_PER_WEIGHT * own,
        {group: BYTES_PER_WEIGHT * architecture.block_parameters(group) for group in groups},
    )


def stored_cost(manifest: Manifest, task: str, level: int, dense: bool) -> ResidentBytes:
    """What a level keeps resident, if its weights stay as they are stored."""
    private, shared = 0, dict[Hashable, int]()
    for stage in manifest.stages[task, level, False]:
        sizes = {name: manifest.pieces[name].bytes for name in stage.pieces}
        if stage.constant and not dense:
            shared[stage.graph, stage.constant] = sum(map(sizes.pop, stage.constant))
        private += sum(sizes.values())
    return ResidentBytes(private, shared)


def one_copy(architecture: Architecture, pairs: Iterable[tuple[str, int]]) -> int:
    """The bytes of these levels' weights, each counted once."""
    layout, pairs = architecture.layout, list(pairs)
    blocks = {(i, o) for pair in pairs for i in layout.units(*pair) for o in layout.units(*pair)}
    inputs = {(task, unit) for task, level in pairs for unit in layout.units(task, level)}
    return BYTES_PER_WEIGHT * (
        architecture.block_parameters(blocks)
        + sum(architecture.input_parameters(task, [unit]) for task, unit in inputs)
        + sum(architecture.private_parameters(*pair) for pair in pairs)
    )
