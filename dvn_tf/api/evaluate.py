"""`evaluate`: how a model does on images that it did not train on."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from dvn_tf.api.classifiers import check_exported_from, classifiers
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.held_out import DataHistory, UnseenImages
from dvn_tf.evaluation.predictions import Row
from dvn_tf.export.finding import find_exports
from dvn_tf.runtime.bundle import is_bundle
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.tasks import Task, task_number
from dvn_tf.spec.words import counted, some
from dvn_tf.storage import runs
from dvn_tf.training.sources import task_in_errors

if TYPE_CHECKING:
    from dvn_tf.network.loading import Model

_log = logging.getLogger(__name__)


def evaluate(
    model: "Model",
    tasks: Mapping[str, Any] | None = None,
    *,
    by: str | None = None,
    mistakes: bool = False,
    run: runs.PathLike | None = None,
    skip_unreadable: bool = False,
    progress: Progress = silent,
) -> list[Row]:
    """Returns rows of task, level, accuracy, its 95% interval `low` to `high`, examples and seen.

        evaluate("runs/first")                              # the run's own sources
        evaluate("runs/first", {"pets": "photos/new"})      # a source for each task to score
        evaluate("exports/pets/level-1.tflite", run="runs/first")

    A source is scored on its held-out part, or whole where it has none. Images that the model
    trained on are left out, and counted as `seen`, which is None where we cannot tell.

    Args:
        model: A run folder, a `.keras` file, a `VirtualNetwork`, a bundle, or exports.
        tasks: `{name: source}`; by default, every task on the source that its run recorded.
        by: "class" gives rows of task, level, label, examples, recall and precision instead.
        mistakes: Gives rows of path, task, level, label, answer and confidence instead.
        run: The run that a bundle or an export came from, which knows its images.
        skip_unreadable: Leave unreadable files out, with a warning, instead of stopping.
        progress: Told of long work.
    """
    if tasks is not None and not isinstance(tasks, Mapping):
        raise DvnError(f'tasks must be {{"NAME": source}}; got {tasks!r}')
    if by not in (None, "class"):
        raise DvnError(f"by must be class, or be left out; got {by!r}")
    if by and mistakes:
        raise DvnError("give --by=class or --mistakes, not both")
    found = {each.task.name: each for each in classifiers(model, progress)}
    known = [each.task for each in found.values()]
    shipped = is_bundle(model) or bool(find_exports(model))
    if run is not None:
        _check_origin(run, known)
        check_exported_from(model, run)
    origin = run if run is not None else None if shipped else model
    history = DataHistory(origin, progress, skip_unreadable)
    given = {known[task_number(list(found), key) - 1]: each for key, each in (tasks or {}).items()}
    stored = isinstance(origin, str | os.PathLike)
    trained = runs.read_architecture(origin).tasks if stored else known  # type: ignore[arg-type]
    for task in trained:
        history.recover(task, {t.name: source for t, source in given.items()}.get(task.name))
    images = _given(history, given) if given else _recorded(history, known, shipped and not run)
    if unknown := [task.name for task in trained if task.name not in history.digests.trained]:
        _log.warning(
            "We cannot tell which images this model trained on for %s. Any of them that are "
            "scored here make the accuracy too high. %s",
            some(unknown),
            "Name the run that it came from, with --run=RUN."
            if shipped and not run
            else "Score it only on images that you know to be new.",
        )
    rows = []
    for name, unseen in images.items():
        for answers in found[name].score(unseen.images):
            if not answers.are_finite():
                raise DvnError(f'task "{name}" gives NaN at level {answers.level}; train it again')
            if by or mistakes:
                rows += answers.mistakes() if mistakes else answers.by_class()
            else:
                rows.append(answers.scores() | {"seen": unseen.seen})
    return rows


def _check_origin(run: runs.PathLike, tasks: Sequence[Task]) -> None:
    theirs = [(t.name, t.classes, t.image_shape) for t in runs.read_architecture(run).tasks]
    for task in tasks:
        if (task.name, task.classes, task.image_shape) not in theirs:
            raise DvnError(
                f'the model did not come from {run}, which has no task "{task.name}" with its '
                "classes and image size; give the run that it was exported from"
            )


def _given(history: DataHistory, sources: Mapping[Task, object]) -> dict[str, UnseenImages]:
    images = {}
    for task, source in sources.items():
        with task_in_errors(task.name):
            images[task.name] = _some_left(task, history.given(task, source))
    return images


def _recorded(
    history: DataHistory, tasks: Sequence[Task], lacks_run: bool
) -> dict[str, UnseenImages]:
    images, missing = {}, []
    for task in tasks:
        try:
            images[task.name] = _some_left(task, history.recorded(task))
        except DvnError as error:
            remedy = f"Give its images as --task={task.name}=SOURCE"
            remedy += ", or the run that it came from as --run=RUN" if lacks_run else ""
            missing.append(f'task "{task.name}" cannot be scored: {error}. {remedy}')
    if not images:
        raise DvnError("\n".join(missing))
    for message in missing:
        _log.warning("%s.", message)
    return images


def _some_left(task: Task, unseen: UnseenImages) -> UnseenImages:
    if not len(unseen.images):
        raise DvnError(
            "the model trained on every one of these images, so nothing is left to score; "
            "it needs images that it has not seen"
        )
    if unseen.seen:
        _log.info(
            'Left out %s of task "%s" that the model trained on.',
            counted(unseen.seen, "image"),
            task.name,
        )
    return unseen
