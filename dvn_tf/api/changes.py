"""What `extend` makes of a model's tasks, and its plan for them."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence

from dvn_tf import methods
from dvn_tf.api.requests import checked_plan
from dvn_tf.data import Data
from dvn_tf.errors import DvnError
from dvn_tf.network.growth import check_continues
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Phase, Plan
from dvn_tf.spec.tasks import either
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)


def changed_tasks(old: Layout, new: Sequence[str], replace: bool, drop: Sequence[str]) -> list[str]:
    """The names of the new model's tasks. One that is replaced keeps its place."""
    known = either([f'"{name}"' for name in old.names])
    again = [name for name in new if name in old.names]
    old.cut.check_task_changes(added=len(new), removed=len(drop) + replace)
    for name in drop:
        if name not in old.names:
            raise DvnError(f"a task to drop must be {known}; got {name!r}")
        if name in new:
            raise DvnError(
                f'task "{name}" is both given and dropped; to train it afresh, use replace'
            )
    if again and not replace:
        raise DvnError(
            f'the model already has a task "{again[0]}"; give the new one another name, or on a '
            "pretrained trunk, train it afresh with --replace, or give it more with --add_classes"
        )
    if replace and not again:
        raise DvnError(f"replace needs a task that the model has: {known}; got {list(new)}")
    names = [name for name in dict.fromkeys([*old.names, *new]) if name not in drop]
    if not names:
        raise DvnError("a model must keep at least one task; this would drop them all")
    return names


def warn_of_lost_classes(old: Architecture, new: Mapping[str, Data]) -> None:
    """Names the classes that a replaced task had, and that its new source lacks."""
    for task in (task for task in old.tasks if task.name in new):
        if lost := [name for name in task.classes if name not in new[task.name].classes]:
            _log.warning(
                'Task "%s" loses %d of its %d classes, since its new source lacks them: %s. '
                "--replace trains it afresh, so give it the photos of every class to keep, or use "
                "--add_classes.",
                *(task.name, len(lost), len(task.classes), some(lost)),
            )


def changed_plan(
    model: Architecture, method: methods.Method, name: str, new: Sequence[str], names: Sequence[str]
) -> Plan:
    """The method adds each new task in turn. Then only the rows of `names` stay, in their order."""
    old = model.layout
    plan, phases = Plan(old, []), list[Phase]()
    for count, _ in enumerate(new, len(old.table)):
        before, plan = plan.layout, checked_plan(method(plan.layout), name)
        plan.layout.cut.check_backbone(model.backbone)
        plan.check(count + 1, old_tasks=count)
        check_continues(before, plan.layout)
        phases += plan.phases
    numbers = {task: number for number, task in enumerate([*old.names, *new], 1)}
    order = [numbers[task] for task in names]
    phases = [
        dataclasses.replace(phase, labelled=[order.index(task) + 1 for task in phase.labelled])
        for phase in phases
    ]
    return dataclasses.replace(plan, layout=plan.layout.of_tasks(order), phases=phases)
