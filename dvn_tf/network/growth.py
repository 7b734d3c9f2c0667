"""Makes room for a new task without changing what the network already computes."""

import itertools
from collections.abc import Collection

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.network.trunks import with_tasks
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.tasks import Task
from dvn_tf.spec.units import ByDepth

# An old task's batch norms start by turning the new unit down. Distillation sees only the new
# task's images, so it cannot undo what a loud new unit does to the old task's own.
NEW_UNIT_SCALE = 0.1


def extended(
    old: VirtualNetwork, wanted: Architecture, new: Collection[str], seed: int, dtype: str
) -> VirtualNetwork:
    """The network that `extend` starts from, in which the `new` tasks are still untrained."""
    if isinstance(wanted.layout.cut, ByDepth):
        return with_tasks(old, wanted, new, dtype)
    return grow(old, wanted.tasks[-1], wanted.layout, seed=seed, dtype=dtype)


def grow(
    old: VirtualNetwork, task: Task, layout: Layout, *, seed: int = 0, dtype: str = "float32"
) -> VirtualNetwork:
    """A new network with `old`'s weights, one more task, and a layout that continues `old`'s.

    A level that an old task gains starts out computing what its top level did. The new task starts
    from the widest old task. Every added block into an old unit starts at zero.
    """
    check_continues(old.layout, layout)
    backbone = old.architecture.backbone
    net = VirtualNetwork([*old.tasks, task], backbone, layout, seed=seed, dtype=dtype)
    old_units, new_task = len(old.layout.widths), len(net.tasks)

    gained = {
        pair for pair in set(net.layout.pairs()) - set(old.layout.pairs()) if pair[0] < new_task
    }
    for part, weight in net.parts():
        if part.kind == "block" and part.units[1] <= old_units:
            weight.assign(np.zeros(weight.shape, np.float32))
        elif part.kind == "norm" and (part.task, part.level) in gained and weight.trainable:
            weight.assign(NEW_UNIT_SCALE * weight.numpy())
    kept = {weight.name: weight for weight in old.weights}
    for weight in net.weights:
        if weight.name in kept:
            weight.assign(kept[weight.name])

    inherit(old, old.layout.widest_task(), net, new_task)
    for number, level in gained:
        _inherit_level(old, old.layout.locate(number), net, (number, level))
    return net


def inherit(old: VirtualNetwork, donor: int, net: VirtualNetwork, task: int) -> None:
    """Gives a task the donor's input layer and batch norms, which its trained units expect.

    A level takes the norms of the donor's level with the same units, or else of its top one.
    """
    levels = {frozenset(units): n for n, units in enumerate(old.layout.table[donor - 1], 1)}
    for level, units in enumerate(net.layout.table[task - 1], 1):
        source = old.layout.locate(donor, levels.get(frozenset(units)))
        _inherit_level(old, source, net, (task, level))


def check_continues(old: Layout, new: Layout) -> None:
    """Refuses a layout that would change the meaning of an old level."""
    rows_kept = all(now[: len(was)] == was for was, now in zip(old.table, new.table, strict=False))
    old_units = range(1, len(old.widths) + 1)
    if not rows_kept or len(new.widths) < len(old_units) or new.cut.keeping(old_units) != old.cut:
        raise DvnError("a grown layout must keep every old level and every old unit's width")
    old.cut.check_new_levels({*itertools.chain(*old.table)}, {*itertools.chain(*new.table)})


def _inherit_level(
    old: VirtualNetwork, source: tuple[int, int], net: VirtualNetwork, target: tuple[int, int]
) -> None:
    for given, layer in ((layer, net.get_layer(layer.name)) for layer in old.body.layers):
        layer.inherit(given, source, target)
