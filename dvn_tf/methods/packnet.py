"""PackNet⁺, the paper's channel-wise form of PackNet (Mallya and Lazebnik, 2018)."""

from dvn_tf.methods._shared import nested_tasks
from dvn_tf.spec.phases import Part, Phase, Plan


def train(tasks: int, units: int | None) -> Plan:
    """NestedNet's layout, one task after another, with the earlier tasks' blocks frozen."""
    return Plan(nested_tasks(tasks, units), [_turn(task) for task in range(1, tasks + 1)])


def _turn(task: int) -> Phase:
    def trains(part: Part) -> bool:
        return max(part.units) == task if part.kind == "block" else part.task == task

    return Phase(f"task {task}", [task], trains=trains, starts_from=task - 1 or None)
