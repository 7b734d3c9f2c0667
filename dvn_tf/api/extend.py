"""`extend`: a trained network and one more task in, a new run folder out."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import keras

from dvn_tf import methods
from dvn_tf.api.adding_classes import (
    data_with_more_classes,
    plan_for_more_classes,
    settings_for_more_classes,
)
from dvn_tf.api.changes import changed_plan, changed_tasks, warn_of_lost_classes
from dvn_tf.api.progress import showing_progress
from dvn_tf.api.requests import (
    recorded_choices,
    resumed_architecture,
    resumed_method,
    resumed_record,
    usable_run_dir,
)
from dvn_tf.data import Data
from dvn_tf.errors import DvnError
from dvn_tf.network.loading import Model
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.phases import Plan
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.settings import Settings
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.records import RunRecord
from dvn_tf.storage.runs import PathLike
from dvn_tf.training.callbacks import check_callbacks
from dvn_tf.training.cluster import connect
from dvn_tf.training.hardware import choose_device
from dvn_tf.training.parent import Parent
from dvn_tf.training.run import Run
from dvn_tf.training.sources import check_sources, training_data


@showing_progress
def extend(
    model: Model,
    task: Mapping[str, Any] | None,
    run_dir: PathLike,
    *,
    keep: str = "distill",
    method: str | methods.Method | None = None,
    replace: bool = False,
    add_classes: bool = False,
    drop: str | Sequence[str] = (),
    callbacks: Sequence[keras.callbacks.Callback] = (),
    progress: Progress = silent,
    **options: Any,
) -> list[dict[str, Any]]:
    """Teaches a trained network one more task, in a new run folder. `model` is left as it is.

        extend("runs/first", {"weather": "photos/weather"}, "runs/second", keep="exact")

    A model of the method `exits` takes several tasks at once, or none. With `replace`, a task that
    it has is trained afresh, and it loses those in `drop`. Its other tasks answer as before. With
    `add_classes`, a task that it has also learns the source's classes, without its old photos.

    Returns rows as `train` does. An old task's have `before` and `after` where its held-out
    images are still at hand, and otherwise `agreement`, which is not accuracy.
    """
    settings, path = Settings.of(options), usable_run_dir(run_dir)
    sources, dropped = task or {}, [drop] if isinstance(drop, str) else list(drop)
    if sources or not dropped:
        check_sources(sources, path)
    choose_device(settings.device)
    cluster = connect(settings.strategy)
    callbacks = check_callbacks(callbacks, cluster.workers)
    with cluster.watching_peers(), cluster.strategy.scope():
        parent = Parent(model, leaving=[*sources, *dropped])
    old = parent.net.architecture
    resumed = resumed_record(path, cluster)
    method = old.backbone.method if method is None else method
    name, make_plan = methods.find(method, "extend", keep)
    if parent.is_around(path):
        raise DvnError(f"run_dir must lie outside the old run, which is never changed; got {path}")
    if add_classes:
        if replace or dropped:
            raise DvnError("add_classes cannot go with replace or drop; do one after the other")
        names, plan = list(old.layout.names), plan_for_more_classes(parent, list(sources))
        settings = settings_for_more_classes(settings, parent)
        data = data_with_more_classes(sources, parent, settings, progress)
    else:
        names = changed_tasks(old.layout, list(sources), replace, dropped)
        plan = changed_plan(old, make_plan, name, list(sources), names)
        if resumed_method(resumed) and (network := resumed_architecture(resumed)):
            plan = dataclasses.replace(plan, layout=network.layout)
        Architecture.of([Task(each, 2, (8, 8, 1)) for each in names], old.backbone, plan.layout)
        data = _new_tasks_data(sources, old, plan, name, settings, progress, resumed)
        warn_of_lost_classes(old, data)
    parent.find_held_out(progress)
    new = {task: each.as_task(task, plan.hidden) for task, each in data.items()}
    tasks = [new.get(each) or old.task(each) for each in names]
    architecture = Architecture.of(tasks, old.backbone, plan.layout)
    choices = recorded_choices(method, name, plan, keep=keep, backbone=old.backbone.name)
    return Run(
        path, architecture, plan, data, settings, choices, cluster, resumed, parent, None, callbacks
    ).execute(progress)


def _new_tasks_data(
    sources: Mapping[str, Any],
    old: Architecture,
    plan: Plan,
    method: str,
    settings: Settings,
    progress: Progress,
    resumed: RunRecord | None,
) -> dict[str, Data]:
    """The images of tasks that are new or trained afresh, by default at the old tasks' size."""
    old_shape = old.task(old.layout.widest_task() if plan.old_input else 1).image_shape
    shape = old_shape if plan.old_input else None
    if shape and settings.image_sides not in (None, (shape[1], shape[0])):
        raise DvnError(
            f"{method} reuses the old input layer, so its images are {shape[1]}x{shape[0]}; "
            f"got image_size={settings.image_size}"
        )
    shapes = dict.fromkeys(sources, old_shape) | {each.name: each.image_shape for each in old.tasks}
    return training_data(
        sources,
        settings,
        progress,
        sizes={n: (each[1], each[0]) for n, each in shapes.items() if old.backbone.image_size},
        image_shape=shape,
        in_colour=old.backbone.shares_input,
        resumed=resumed,
    )
