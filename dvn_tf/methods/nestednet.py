"""NestedNet (Kim, Ahn and Oh, 2018): one nested order, whose levels are budgets or tasks."""

from dvn_tf.methods._shared import nested_tasks, together, widened, without_forgetting
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Plan


def train(tasks: int, units: int | None) -> Plan:
    """Several tasks take a level each. One task takes them all."""
    layout = Layout.paper(1, units) if tasks == 1 else nested_tasks(tasks, units)
    return Plan(layout, together(layout))


def extend(old: Layout) -> Plan:
    """The old tasks stay at their levels, distilled. The new one has all units, and one more."""
    widths = widened(old)
    layout = Layout([*old.table, [range(1, len(widths) + 1)]], widths)
    return Plan(layout, without_forgetting(old))
