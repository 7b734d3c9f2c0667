"""Layouts and phases that several methods use."""

import itertools
import math
from collections.abc import Callable

from dvn_tf.errors import DvnError
from dvn_tf.spec.layout import Layout, Units, prefixes
from dvn_tf.spec.phases import Part, Phase

WARM_UP_SHARE = 0.2
FINE_TUNING_RATE = 0.1


def together(layout: Layout) -> list[Phase]:
    """One phase, with every task."""
    return [Phase("joint", range(1, len(layout.table) + 1))]


def nested_tasks(tasks: int, units: int | None) -> Layout:
    """Task j of k has one level, the first j units, which hold j/k of the parameters."""
    if units not in (None, tasks):
        raise DvnError(f"this method has one unit for each of the {tasks} tasks; got units={units}")
    edges = [math.sqrt(task / tasks) for task in range(tasks + 1)]
    widths = [end - start for start, end in itertools.pairwise(edges)]
    return Layout([[level] for level in prefixes(range(1, tasks + 1))], widths)


def widened(old: Layout) -> tuple[float, ...]:
    """The old units' widths, and their mean for one more."""
    return (*old.widths, sum(old.widths) / len(old.widths))


def with_one_level(old: Layout, units: Units) -> Layout:
    """The old table, and a new task with one level of old units."""
    return Layout([*old.table, [units]], old.widths)


def is_new(old: Layout) -> Callable[[Part], bool]:
    """Picks the new task's own parts, and the blocks that the old network lacks."""
    blocks = set(old.blocks())

    def picks(part: Part) -> bool:
        return part.task > len(old.table) if part.task else part.units not in blocks

    return picks


def without_forgetting(old: Layout) -> list[Phase]:
    """LwF's schedule: the new parts warm up alone, and then the old ones join, slowly."""
    old_tasks, new_task = range(1, len(old.table) + 1), [len(old.table) + 1]
    new = is_new(old)

    def rate(part: Part) -> float:
        return 1.0 if new(part) else FINE_TUNING_RATE

    return [
        Phase("warm-up", new_task, old_tasks, trains=new, share=WARM_UP_SHARE),
        Phase("joint", new_task, old_tasks, share=1 - WARM_UP_SHARE, rate=rate),
    ]
