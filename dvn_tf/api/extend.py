"""`extend`: a trained network and one more task in, a new run folder out."""

from collections.abc import Mapping, Sequence
from typing import Any

import keras

from dvn_tf import methods
from dvn_tf.api.requests import checked_plan, recorded_choices, settings_for, usable_run_dir
from dvn_tf.errors import DvnError
from dvn_tf.network.growth import check_continues
from dvn_tf.network.loading import Model
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.settings import Settings
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.runs import PathLike
from dvn_tf.training.callbacks import check_callbacks
from dvn_tf.training.cluster import connect
from dvn_tf.training.hardware import choose_device
from dvn_tf.training.parent import Parent
from dvn_tf.training.run import Run
from dvn_tf.training.sources import check_sources, training_data


def extend(
    model: Model,
    task: Mapping[str, Any],
    run_dir: PathLike,
    *,
    keep: str = "distill",
    method: str | methods.Method | None = None,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    progress: Progress = silent,
    **options: Any,
) -> list[dict[str, Any]]:
    """Teaches a trained network one more task, in a new run folder. `model` is left as it is.

        extend("runs/first", {"weather": "photos/weather"}, "runs/second", keep="exact")

    Returns rows as `train` does. An old task's have `before` and `after` where its held-out
    images are still at hand, and otherwise `agreement`, which is not accuracy.
    """
    settings, path = Settings.of(options), usable_run_dir(run_dir)
    check_sources(task, path)
    if len(task) != 1:
        raise DvnError(f"extend adds one task at a time; got {len(task)}. Run it once for each")
    choose_device(settings.device)
    cluster = connect(settings.strategy)
    callbacks = check_callbacks(callbacks, cluster.workers)
    with cluster.watching_peers(), cluster.strategy.scope():
        parent = Parent(model)
    old, (new_name,) = parent.net.architecture, task
    settings = settings_for(options, old.backbone)
    method = old.backbone.method if method is None else method
    name, make_plan = methods.find(method, "extend", keep)
    if parent.is_around(path):
        raise DvnError(f"run_dir must lie outside the old run, which is never changed; got {path}")
    if new_name in old.layout.names:
        raise DvnError(f'the model already has a task "{new_name}"; give the new one another name')
    plan = checked_plan(make_plan(old.layout), name)
    plan.check(len(old.tasks) + 1, old_tasks=len(old.tasks))
    check_continues(old.layout, plan.layout)
    Architecture.of([*old.tasks, Task(new_name, 2, (8, 8, 1))], old.backbone, plan.layout)
    old_shape = old.task(old.layout.widest_task()).image_shape
    shape = old_shape if plan.old_input else None
    if shape and settings.image_size and shape[:2] != (settings.image_size,) * 2:
        raise DvnError(
            f"{name} reuses the old input layer, so its images are {shape[0]}x{shape[1]}; "
            f"got image_size={settings.image_size}"
        )

    size = max(4, min(old_shape[:2])) if old.backbone.image_size else None
    data = training_data(task, settings, progress, shape, size, path)
    parent.find_held_out(progress)
    new = Task(new_name, data[new_name].classes, data[new_name].image_shape, hidden=plan.hidden)
    architecture = Architecture.of([*old.tasks, new], old.backbone, plan.layout)
    choices = recorded_choices(method, name, plan, keep=keep, backbone=old.backbone.name)
    return Run(
        path, architecture, plan, data, settings, choices, cluster, parent, None, callbacks
    ).execute(progress)
