"""Moves levels between networks whose units are runs of blocks. No level's output changes."""

from collections.abc import Collection, Mapping

from dvn_tf.layers.base import Pair
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout


def copy_trunk(old: VirtualNetwork, net: VirtualNetwork, sources: Mapping[Pair, Pair]) -> None:
    """Gives each (task, level) of `net` the trunk of its source in `old`."""
    steps = {
        key: (position, target)
        for target in sources
        for position, key in net.architecture.output_keys(*target).items()
    }
    for position, target in steps.values():
        given = old.body.steps[position][0].read(*sources[target])
        net.body.steps[position][0].assign(*target, [each.numpy() for each in given])


def copy_levels(old: VirtualNetwork, net: VirtualNetwork, sources: Mapping[Pair, Pair]) -> None:
    """The same, with the heads and their detectors of unrelated photos."""
    copy_trunk(old, net, sources)
    for target, source in sources.items():
        for ours, theirs in (
            (net.body.head, old.body.head),
            (net.body.detector, old.body.detector),
        ):
            ours.assign(*target, [each.numpy() for each in theirs.read(*source)])


def with_tasks(
    old: VirtualNetwork, wanted: Architecture, new: Collection[str], dtype: str
) -> VirtualNetwork:
    """A network with `old`'s trunk, and its heads for all tasks but the `new` ones."""
    net = VirtualNetwork(wanted.tasks, wanted.backbone, wanted.layout, seed=0, dtype=dtype)

    def spans(layout: Layout, pair: Pair) -> list[tuple[int, int]]:
        return [layout.spans[unit - 1] for unit in layout.units(*pair)]

    fresh, kept = {}, {}
    for task, level in net.layout.pairs():
        if (name := net.layout.names[task - 1]) in new:
            mine = spans(net.layout, (task, level))
            alike = [pair for pair in old.layout.pairs() if spans(old.layout, pair) == mine]
            # Tuned blocks have the spans of others, so a task's own level comes first.
            own = [(t, at) for t, at in alike if (old.layout.names[t - 1], at) == (name, level)]
            fresh[task, level] = (own or alike)[0]
        else:
            kept[task, level] = old.layout.locate(name, level)
    copy_trunk(old, net, fresh)
    copy_levels(old, net, kept)
    return net
