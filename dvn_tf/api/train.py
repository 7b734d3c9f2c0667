"""`train`: sources and a method in, a run folder out."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import keras

from dvn_tf import methods
from dvn_tf.api.design import design_network
from dvn_tf.api.progress import showing_progress
from dvn_tf.api.requests import resumed_record, usable_run_dir
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.settings import Settings
from dvn_tf.spec.steps import Backbone
from dvn_tf.storage.runs import PathLike
from dvn_tf.training.callbacks import check_callbacks
from dvn_tf.training.cluster import connect
from dvn_tf.training.hardware import choose_device
from dvn_tf.training.run import Run
from dvn_tf.training.sources import check_sources, default_sizes, training_data

FEW_IMAGES = 2000
_log = logging.getLogger(__name__)


@showing_progress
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
    settings, path = Settings.of(options), usable_run_dir(run_dir)
    check_sources(tasks, path)
    choose_device(settings.device)
    cluster = connect(settings.strategy)
    callbacks = check_callbacks(callbacks, cluster.workers)
    resumed = resumed_record(path, cluster)
    design = design_network(list(tasks), backbone, pretrained, method, units, layout, resumed)

    sizes = {} if settings.image_size else default_sizes(tasks, design.backbone, progress, resumed)
    data = training_data(
        tasks,
        settings,
        progress,
        sizes=sizes,
        in_colour=design.backbone.shares_input,
        resumed=resumed,
    )
    if not design.pretrained and max(len(each.train) for each in data.values()) < FEW_IMAGES:
        _log.info("With so few images, --pretrained=mobilenetv2 is likely to be far more accurate.")
    found = [each.as_task(task) for task, each in data.items()]
    run = Run(
        path,
        Architecture.of(found, design.backbone, design.plan.layout),
        design.plan,
        data,
        settings,
        design.choices,
        cluster,
        resumed,
        pretrained=design.pretrained,
        callbacks=callbacks,
    )
    return run.execute(progress)
