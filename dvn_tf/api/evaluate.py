"""`evaluate`: every (task, level)'s accuracy on held-out images."""

import logging
from collections.abc import Mapping
from typing import Any

from dvn_tf.errors import DvnError
from dvn_tf.network.loading import Model, as_network
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.storage import runs
from dvn_tf.training.scoring import Scorer, without_confusion
from dvn_tf.training.sources import evaluation_data, naming, recorded_data

_log = logging.getLogger(__name__)


def evaluate(
    model: Model,
    tasks: Mapping[str, Any] | None = None,
    *,
    skip_unreadable: bool = False,
    progress: Progress = silent,
) -> list[dict[str, Any]]:
    """Returns rows of task, level, accuracy and examples.

        evaluate("runs/first")                              # the run's own sources
        evaluate("runs/first", {"pets": "photos/new"})      # a source for each task to score

    A source is scored on its held-out part, or whole where it has none.
    """
    net, record, data = as_network(model), runs.find_record(model), {}
    if tasks is not None and not isinstance(tasks, Mapping):
        raise DvnError(f'tasks must be {{"NAME": source}}; got {tasks!r}')
    for name, source in (tasks or {}).items():
        task = net.architecture.task(name)
        with naming(task.name):
            data[task.name] = evaluation_data(source, task, skip_unreadable, progress)
    missing = []
    for task in () if tasks else net.tasks:
        try:
            data[task.name] = recorded_data(record, task, progress, skip_unreadable)
        except DvnError as error:
            remedy = f"Give its images as --task={task.name}=SOURCE"
            missing.append(f'task "{task.name}" cannot be scored: {error}. {remedy}')
    if not data:
        raise DvnError("\n".join(missing))
    for message in missing:
        _log.warning("%s.", message)
    scorer, rows = Scorer(net), []
    for name, found in data.items():
        rows += scorer.rows(net.layout.locate(name)[0], found.held_out, progress=progress)
    return without_confusion(rows)
