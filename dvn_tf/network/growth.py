"""Makes room for a new task without changing what the network already computes."""

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.tasks import Task

# An old task's batch norms start by turning the new unit down. Distillation sees only the new
# task's images, so it cannot undo what a loud new unit does to the old task's own.
NEW_UNIT_SCALE = 0.1


def grow(
    old: VirtualNetwork, task: Task, layout: Layout, *, seed: int = 0, dtype: str = "float32"
) -> VirtualNetwork:
    """A new network with `old`'s weights, one more task, and a layout that continues `old`'s.

    A level that an old task gains starts out computing what its top level did. The new task starts
    from the widest old task. Every added block into an old unit starts at zero.
    """
    check_continues(old.layout, layout)
    backbone = old.architecture.backbone.name
    net = VirtualNetwork([*old.tasks, task], backbone, layout, seed=seed, dtype=dtype)
    old_units, new_task = len(old.layout.widths), len(net.tasks)

    kept = {weight.name: weight for weight in old.weights}
    for part, weight in net.parts():
        if weight.name in kept:
            weight.assign(kept[weight.name])
        elif part.kind == "block" and part.units[1] <= old_units:
            weight.assign(np.zeros(weight.shape, np.float32))

    inherit(old, old.layout.widest_task(), net, new_task)
    for number, level in set(net.layout.pairs()) - set(old.layout.pairs()):
        if number != new_task:
            source, scale = old.layout.locate(number), net.norms[number, level].scale
            scale.assign(NEW_UNIT_SCALE * scale.numpy())
            _copy_head(old, source, net, (number, level))
            _copy_norms(old, source, net, (number, level))
    return net


def inherit(old: VirtualNetwork, donor: int, net: VirtualNetwork, task: int) -> None:
    """Gives a task the donor's input layer and batch norms, which its trained units expect.

    A level takes the norms of the donor's level with the same units, or else of its top one.
    """
    for unit, block in net.input_layers[task].blocks.items():
        given = old.input_layers[donor].blocks.get(unit)
        if given is not None and given.shape == block.shape:
            block.assign(given.numpy())
    levels = {frozenset(units): n for n, units in enumerate(old.layout.table[donor - 1], 1)}
    for level, units in enumerate(net.layout.table[task - 1], 1):
        _copy_norms(old, old.layout.locate(donor, levels.get(frozenset(units))), net, (task, level))


def check_continues(old: Layout, new: Layout) -> None:
    """Refuses a layout that would change the meaning of an old level."""
    rows_kept = all(now[: len(was)] == was for was, now in zip(old.table, new.table, strict=False))
    if not rows_kept or new.widths[: len(old.widths)] != old.widths:
        raise DvnError("a grown layout must keep every old level and every old unit's width")


def _owners(net: VirtualNetwork, pair: tuple[int, int], widths: list[int]) -> np.ndarray:
    """The unit of each of a level's channels, over layers of the given widths."""
    layers = [net.architecture.channels(*pair, width) for width in widths]
    return np.concatenate([np.repeat(list(sizes), list(sizes.values())) for sizes in layers])


def _copy_norms(
    old: VirtualNetwork, source: tuple[int, int], net: VirtualNetwork, target: tuple[int, int]
) -> None:
    widths = [step.width for step in net.architecture.backbone.steps if step.op == "norm"]
    have, want = _owners(old, source, widths), _owners(net, target, widths)
    for given, weight in zip(old.norms[source].weights, net.norms[target].weights, strict=True):
        values = weight.numpy()
        values[..., np.isin(want, have)] = given.numpy()[..., np.isin(have, want)]
        weight.assign(values)


def _copy_head(
    old: VirtualNetwork, source: tuple[int, int], net: VirtualNetwork, target: tuple[int, int]
) -> None:
    widths = [net.architecture.backbone.steps[-1].width]
    have, want = _owners(old, source, widths), _owners(net, target, widths)
    head = net.heads[target]
    reading_features = {weight.name for weight in (head.kernels[0], *head.active().input_scale)}
    for given, weight in zip(old.heads[source].weights, head.weights, strict=True):
        values = given.numpy()
        if weight.name in reading_features:
            values = np.zeros(weight.shape, np.float32) if values.ndim > 1 else weight.numpy()
            values[np.isin(want, have)] = given.numpy()[np.isin(have, want)]
        weight.assign(values)
