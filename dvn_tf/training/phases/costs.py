"""Moves each decision towards the answers that cost more to miss."""

from dvn_tf.network.model import VirtualNetwork
from dvn_tf.training.phases.base import Outcome, PhaseExecutor, RunContext


class CostSensitiveDecisions(PhaseExecutor):
    """Adds the log of each class's cost to its logit. That is a bias, so every export has it.

    The largest output is then the answer with the least expected cost.
    """

    def run(self, net: VirtualNetwork, context: RunContext) -> Outcome:
        for name, data in context.data.items():
            shift = net.architecture.task(name).target.logit_shift(data.costs)
            for level in net.layout.levels(name) if data.costs else ():
                bias = net.body.head.views(*net.layout.locate(name, level))[-1]
                bias.assign(bias.tensor().numpy() + shift)
        return Outcome(net)
