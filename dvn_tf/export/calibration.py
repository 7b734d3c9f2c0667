"""The images of a quantised export: training ones to calibrate on, held-out ones to score."""

import dataclasses
import logging
from typing import Any

import numpy as np

from dvn_tf.data import Data, load_data
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.held_out import DataHistory, UnseenImages
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.records import DataRecord, RunRecord

CALIBRATION_IMAGES = 300

_log = logging.getLogger(__name__)


def task_data(task: Task, given: Any, history: DataHistory, progress: Progress) -> Data:
    """Training images to calibrate on, and held-out ones that the model did not train on."""
    data = _loaded(task, given, history.record, progress)
    history.recover(task, given)
    known = task.name in history.digests.trained
    if given is None and known:
        unseen = history.recorded(task)
    else:
        unseen = UnseenImages(data.held_out, 0).without(task.name, history.digests)
    if not len(unseen.images):
        remedy = f"Give others, as --task={task.name}=SOURCE"
        if given is not None:
            remedy = "Add photos that it has never seen to that source, some of every class"
        raise DvnError(
            "a quantised export is scored on held-out images, and the model trained on all those "
            f'of task "{task.name}". {remedy}'
        )
    if not known:
        _log.warning('We cannot tell whether task "%s" trained on the images scored.', task.name)
    trained = np.flatnonzero(history.digests.was_trained(data.train.digests))
    train = data.train.select(trained) if given is None and len(trained) else data.train
    return dataclasses.replace(data, train=train, held_out=unseen.images)


def _loaded(task: Task, given: Any, record: RunRecord | None, progress: Progress) -> Data:
    """The data that the caller gave, or else what the run trained this task on."""
    options: dict[str, Any] = {"image_shape": task.image_shape, "classes": task.classes}
    options |= {"preprocessing": task.preprocessing, "target": task.target.kind}
    if given is not None:
        return load_data(given, progress=progress, **options)
    entry = (record.data.get(task.name) if record else None) or DataRecord()
    need = f'a quantised export needs the images of task "{task.name}"'
    remedy = f"Give them as --task={task.name}=SOURCE, or in Python as data="
    if entry.added_classes:
        raise DvnError(
            f"{need}, with some of every class, and its run had those of the added classes alone. "
            f"{remedy}"
        )
    if not entry.source:
        raise DvnError(f"{need}, and this model does not say where they are. {remedy}")
    try:
        skip = bool(entry.skipped)
        return load_data(entry.source, skip_unreadable=skip, progress=progress, **options)
    except DvnError as error:
        raise DvnError(f"{need}, which no longer load: {error}. {remedy}") from error


def calibration_images(data: Data) -> np.ndarray:
    """The training images from which a file that computes in integers gets its ranges."""
    chosen = np.random.default_rng(0).permutation(len(data.train))[:CALIBRATION_IMAGES]
    return data.train.take(np.sort(chosen))
