"""The paper's baseline: ordinary networks that share nothing."""

from dvn_tf.methods._shared import together
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Plan


def train(tasks: int, units: int | None) -> Plan:
    """A whole backbone for each task. With `units`, also one at each lower level's width."""
    sizes = units or 1
    table = [[[task * sizes + size] for size in range(1, sizes + 1)] for task in range(tasks)]
    layout = Layout(table, [size / sizes for size in range(1, sizes + 1)] * tasks)
    return Plan(layout, together(layout))
