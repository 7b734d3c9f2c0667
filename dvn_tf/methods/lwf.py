"""Learning without Forgetting (Li and Hoiem, 2016): the network keeps its size."""

from dvn_tf.methods._shared import with_one_level, without_forgetting
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Plan


def extend(old: Layout) -> Plan:
    """The new task has one level, with all the weights. The old tasks are distilled."""
    return Plan(with_one_level(old, old.units(old.widest_task())), without_forgetting(old))
