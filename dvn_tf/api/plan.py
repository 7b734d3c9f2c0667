"""`plan`: the best levels within a budget."""

import contextlib
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from dvn_tf.runtime.activations import activation_bytes
from dvn_tf.runtime.budgets import Budget, parse_budget
from dvn_tf.runtime.bundle import Bundle
from dvn_tf.runtime.engine import Engines, check_threads
from dvn_tf.runtime.models import planner_of
from dvn_tf.runtime.planner import Tasks
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.targets import Target
from dvn_tf.storage import runs

if TYPE_CHECKING:
    from dvn_tf.network.loading import Model

from dvn_tf.api.bundles import as_bundle

Row = dict[str, Any]


def plan(
    model: "Model",
    budget: Budget,
    tasks: Tasks | None = None,
    *,
    priorities: Mapping[Any, float] | None = None,
    min_accuracy: float | Mapping[Any, float] | None = None,
    max_milliseconds: float | None = None,
    dense: bool = False,
    threads: int = 1,
    progress: Progress = silent,
) -> list[Row]:
    """The best level for each task, with all of them resident together within the budget.

        plan("runs/demo", "25%", ["garments", "accessories"], priorities={"garments": 2})

    The options are `Runtime`'s and its `activate`'s. Rows have task, level, accuracy (None if not
    measured) with a run's `low`, `high` and `examples`, the level's bytes alone, and the whole
    plan's `total_bytes`. A budget counts those weights. The level's maps need `activation_bytes`
    more while it runs one image in float32.
    """
    planner = planner_of(model, dense)
    check_threads(threads)
    request = planner.request(tasks, priorities, min_accuracy, max_milliseconds)
    limit = parse_budget(budget, planner.whole)
    levels = planner.plan(request, limit)
    if max_milliseconds is not None:
        with as_bundle(model, progress) as path, contextlib.closing(Bundle(path)) as bundle:
            timer = functools.partial(Engines(bundle, threads).median, dense=dense)
            levels = planner.plan(request, limit, timer)
    record = runs.find_record(model)
    results = {(row.task, row.level): row.as_row() for row in (record.results if record else ())}
    return [
        {
            "task": task,
            "level": level,
            **_scores(
                planner.architecture.task(task).target,
                planner.accuracies.get((task, level)),
                results.get((task, level)),
            ),
            "bytes": planner.bytes({task: level}),
            "total_bytes": planner.bytes(levels),
            "activation_bytes": activation_bytes(planner.architecture, task, level),
        }
        for task, level in levels.items()
    ]


def _scores(target: Target, merit: float | None, result: Row | None) -> Row:
    """The score that the plan maximised, and where a run has them, its interval and count."""
    if not (result and result["examples"]):  # A bundle carries scores, but not their counts.
        return {target.merit: merit}
    return {name: result[name] for name in (target.merit, target.metric, "low", "high", "examples")}
