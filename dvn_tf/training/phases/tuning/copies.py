"""The copy of the network that is tuned, and what becomes of it if it is kept.

Its `sources` give, for each of its levels, the level of the `frozen` network that it starts as.
"""

from collections.abc import Sequence

from dvn_tf.network.model import VirtualNetwork
from dvn_tf.network.trunks import copy_levels, copy_trunk
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Part


class WholeTrunk:
    """Every task and level. The tuned blocks take the place of the frozen ones."""

    evidence = 0.0
    """By how many standard errors the loss must fall. The model gets no larger, so any will do."""

    def __init__(self, net: VirtualNetwork, dtype: str) -> None:
        self.frozen, self.sources = net, {pair: pair for pair in net.layout.pairs()}
        self.net = _network(net, net.layout.names, net.layout, dtype)
        copy_trunk(net, self.net, self.sources)

    def trains(self, part: Part) -> bool:
        """Whether tuning changes a part of the copy."""
        return part.kind != "head"

    def levels(self, task: str) -> Sequence[int]:
        """The numbers that a task's tuned levels will have."""
        return self.net.layout.levels(task)

    def merged(self) -> VirtualNetwork:
        """The run's network, with the tuned blocks and their heads."""
        copy_levels(self.net, self.frozen, self.sources)
        return self.frozen


class NewTopLevel:
    """For `extend`, where old tasks need the trunk as it is.

    The new tasks share a copy of the blocks after the first exit, which gives each one more level.
    """

    evidence = 1.0

    def __init__(self, net: VirtualNetwork, tasks: Sequence[str], dtype: str) -> None:
        layout, first_exit = net.layout, net.architecture.backbone.exits[0]
        *lower, top = (layout.spans[unit - 1] for unit in layout.units(tasks[0]))
        shared = [span for span in lower if span[1] <= first_exit] or lower[:1]
        spans = [*shared, (shared[-1][1] + 1 if shared else 0, top[1])]
        alone = Layout([[range(1, len(spans) + 1)]] * len(tasks), spans=spans)
        self.frozen, self.net = net, _network(net, tasks, alone, dtype)
        self.sources = {self.net.layout.locate(name): layout.locate(name) for name in tasks}
        copy_trunk(net, self.net, self.sources)

    def trains(self, part: Part) -> bool:
        return part.kind != "head" and part.units[0] == len(self.net.layout.spans)

    def levels(self, task: str) -> Sequence[int]:
        return [len(self.frozen.layout.levels(task)) + 1]

    def merged(self) -> VirtualNetwork:
        old, tuned = self.frozen.layout, self.net.layout
        table, spans = [list(row) for row in old.table], [*old.spans, tuned.spans[-1]]
        for name in tuned.names:
            shared = old.units(name)[: len(tuned.spans) - 1]
            table[old.locate(name)[0] - 1].append((*shared, len(spans)))
        net = _network(self.frozen, old.names, Layout(table, spans=spans), "float32")
        copy_levels(self.frozen, net, {pair: pair for pair in old.pairs()})
        copy_levels(self.net, net, {net.layout.locate(n): tuned.locate(n) for n in tuned.names})
        return net


Copy = WholeTrunk | NewTopLevel


def _network(
    like: VirtualNetwork, names: Sequence[str], layout: Layout, dtype: str
) -> VirtualNetwork:
    tasks = [like.architecture.task(name) for name in names]
    return VirtualNetwork(tasks, like.architecture.backbone, layout, seed=0, dtype=dtype)
