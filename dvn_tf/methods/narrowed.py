"""For pretrained weights: each level is a unit of its own, which all tasks share.

The top level is the whole backbone. The lower ones are narrower, and free to be refitted.
"""

from dvn_tf.methods._shared import is_new, together, without_forgetting
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Phase, Plan


def train(tasks: int, units: int | None) -> Plan:
    """Level l of k has l/k of the width, as in the paper's method."""
    levels = range(1, (units or 2) + 1)
    widths = [level / len(levels) for level in levels]
    layout = Layout([[[level] for level in levels]] * tasks, widths)
    return Plan(layout, together(layout))


def extend(old: Layout) -> Plan:
    """The new task gets the widest old task's levels. The old tasks are distilled."""
    return Plan(_with_new_task(old), without_forgetting(old))


def extend_exact(old: Layout) -> Plan:
    """The same levels, of which only the new task's input layer, batch norms and heads train."""
    return Plan(_with_new_task(old), [Phase("new parts", [len(old.table) + 1], trains=is_new(old))])


def _with_new_task(old: Layout) -> Layout:
    return Layout([*old.table, old.table[old.widest_task() - 1]], old.widths)
