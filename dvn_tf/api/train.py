"""`train`: sources and a method in, a run folder out."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import keras

from dvn_tf import methods
from dvn_tf.api.requests import checked_plan, recorded_choices, settings_for, usable_run_dir
from dvn_tf.errors import DvnError
from dvn_tf.pretrained.loading import check_fits
from dvn_tf.pretrained.timm import backbone_for, read_pretrained
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout, check_unit_count
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.settings import Settings
from dvn_tf.spec.steps import Backbone
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.runs import PathLike
from dvn_tf.training.callbacks import check_callbacks
from dvn_tf.training.cluster import connect
from dvn_tf.training.hardware import choose_device
from dvn_tf.training.run import Run
from dvn_tf.training.sources import check_sources, training_data

FEW_IMAGES = 2000
_log = logging.getLogger(__name__)


def train(
    tasks: Mapping[str, Any],
    run_dir: PathLike,
    *,
    backbone: str | Backbone | None = None,
    pretrained: PathLike | None = None,
    method: str | methods.Method | None = None,
    units: int | None = None,
    layout: Layout | None = None,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    progress: Progress = silent,
    **options: Any,
) -> list[dict[str, Any]]:
    """Trains one network on several tasks, or continues the same run in `run_dir`.

        train({"pets": "photos/pets", "signs": "signs.csv,flip=false"}, "runs/first", epochs=20)

    A source is anything that `load_data` takes. `layout` replaces the method's own. The options
    are the flags of `dvn train`. Returns each (task, level)'s cost and held-out accuracy.

    The backbone is wrn-14-2 unless one is given, or `pretrained` names weights to start from.
    `callbacks` are Keras', and see the logs of `fit`, with `val_` for the held-out images.
    """
    Settings.of(options)
    path = usable_run_dir(run_dir)
    check_sources(tasks, path)
    weights = None if pretrained is None else read_pretrained(pretrained)
    chosen = backbone_for(backbone, weights)
    if chosen.exits and not weights:
        raise DvnError(
            f"{chosen.name} keeps its trunk frozen, so it needs trained weights: give "
            f"pretrained={chosen.name} in place of backbone"
        )
    settings = settings_for(options, chosen)
    method = chosen.method if method is None else method
    name, make_plan = methods.find(method, "train")
    if units is not None:
        check_unit_count(units)
        units = int(units)
    plan = checked_plan(methods.plan_for(make_plan, len(tasks), units, chosen), name)
    plan = plan if layout is None else dataclasses.replace(plan, layout=layout)
    plan.check(len(tasks), old_tasks=0)
    # Shapes are checked on stand-in tasks first, since reading the data may take minutes.
    shapes = Architecture.of([Task(task, 2, (8, 8, 1)) for task in tasks], chosen, plan.layout)
    if weights:
        check_fits(shapes)
    choose_device(settings.device)
    cluster = connect(settings.strategy)
    callbacks = check_callbacks(callbacks, cluster.workers)

    sizes, in_colour = dict.fromkeys(tasks, chosen.image_size), bool(chosen.exits)
    data = training_data(tasks, settings, progress, None, sizes, path, in_colour)
    if not weights and max(len(each.train) for each in data.values()) < FEW_IMAGES:
        _log.info("With so few images, --pretrained=mobilenetv2 is likely to be far more accurate.")
    found = [Task(task, each.classes, each.image_shape) for task, each in data.items()]
    architecture = Architecture.of(found, chosen, plan.layout)
    units = len(architecture.layout.widths)
    choices = recorded_choices(method, name, plan, backbone=chosen.name, units=units)
    run = Run(path, architecture, plan, data, settings, choices, cluster, None, weights, callbacks)
    return run.execute(progress)
