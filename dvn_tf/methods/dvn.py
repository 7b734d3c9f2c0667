"""The paper's method: each task has its own order of the units, and a level for each prefix."""

from dvn_tf.methods._shared import is_new, together, widened, without_forgetting
from dvn_tf.spec.layout import Layout, Units, prefixes, unit_order
from dvn_tf.spec.phases import Phase, Plan


def train(tasks: int, units: int | None) -> Plan:
    """Every level of every task, together."""
    layout = Layout.paper(tasks, units)
    return Plan(layout, together(layout))


def extend(old: Layout) -> Plan:
    """One more unit. Each old task gains it as a new top level, and is distilled."""
    unit = len(old.widths) + 1
    rows = [[*row, (*row[-1], unit)] for row in old.table]
    return Plan(Layout([*rows, _new_levels(old)], widened(old)), without_forgetting(old))


def extend_exact(old: Layout) -> Plan:
    """One more unit, which only the new task uses. Nothing that was there trains."""
    layout = Layout([*old.table, _new_levels(old)], widened(old))
    return Plan(layout, [Phase("new parts", [len(layout.table)], trains=is_new(old))])


def _new_levels(old: Layout) -> tuple[Units, ...]:
    unit = len(old.widths) + 1
    return prefixes(unit_order(unit, unit))
