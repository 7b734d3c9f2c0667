"""Any MODEL as something to score: a network, a bundle, or exported files on their own engines."""

import contextlib
import functools
import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dvn_tf.data import Split
from dvn_tf.errors import DvnError, import_extra
from dvn_tf.evaluation.predictions import Outputs, Predictions, decide_all
from dvn_tf.export.finding import Export, find_exports
from dvn_tf.export.metadata import fingerprint
from dvn_tf.runtime.bundle import Bundle, is_bundle
from dvn_tf.runtime.engine import Engines
from dvn_tf.runtime.models import planner_of
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.targets import Decisions
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.exports import task_without_record

if TYPE_CHECKING:
    from dvn_tf.export.converters import Runner
    from dvn_tf.network.loading import Model

_log = logging.getLogger(__name__)
_BATCH = 100
_ENGINES = {"litert": "ai_edge_litert.interpreter", "onnx": "onnxruntime"}


class Classifier(NamedTuple):
    """A task, and the call that gives each of its levels' answers for some images."""

    task: Task
    score: Callable[[Split], list[Predictions]]


class _Held(NamedTuple):
    """One task in an exported file. In a file of several, its output has the task's name."""

    file: Export
    task: Task
    level: int | None
    is_named_output: bool


def check_exported_from(model: "Model", run: "Model") -> None:
    """Refuses a bundle or files that hold other weights than the run's.

    The run says which images to leave out. Another model may have trained on the rest.
    """
    from dvn_tf.network.loading import as_network

    net = as_network(run)
    known = {(net.layout.names[task - 1], level) for task, level in net.layout.pairs()}
    for path, task, level, digest in _fingerprints(model):
        if (level and (task, level) not in known) or (
            level and digest and digest != fingerprint(net, task, level)
        ):
            raise DvnError(
                f'{path} did not come from {run}: its weights for task "{task}" are those of '
                "another model. Give the run that it was exported from, or export this run again"
            )
        if not digest:
            _log.warning(
                "%s does not say which model it is of. If that is not %s, it may have trained on "
                "the images scored. Export it again to be sure.",
                path,
                run,
            )


def _fingerprints(model: "Model") -> Iterator[tuple[object, str, int | None, str | None]]:
    """The path, task, level and fingerprint of each level that was shipped."""
    exports = find_exports(model)
    for file in exports:
        if not file.record:
            yield file.path, file.tasks[0], file.level, None
        for one in file.record.levels if file.record else ():
            yield file.path, one.task, one.level, one.fingerprint
    if not exports and is_bundle(model):
        with contextlib.closing(Bundle(model)) as bundle:  # type: ignore[arg-type]
            held = bundle.manifest
        for pair in held.pairs if held.fingerprints else held.pairs[-1:]:
            yield model, *pair, held.fingerprints.get(pair)


def classifiers(model: "Model", progress: Progress) -> list[Classifier]:
    """One for each of the model's tasks."""
    if exports := find_exports(model):
        held = [level for file in exports for level in _levels_in(file)]
        held.sort(key=lambda one: (one.task.name, one.level or 0, one.file.format))
        by_task = itertools.groupby(held, lambda one: one.task.name)
        return [_exported(list(levels), progress) for _, levels in by_task]
    if is_bundle(model):
        planner = planner_of(model)
        return [
            Classifier(task, functools.partial(_bundled, model, task, levels, progress))
            for name, levels in planner.levels.items()
            for task in [planner.architecture.task(name)]
        ]
    from dvn_tf.evaluation.scoring import Scorer
    from dvn_tf.network.loading import as_network

    scorer = Scorer(as_network(model))
    return [
        Classifier(task, functools.partial(scorer.score, number, progress=progress))
        for number, task in enumerate(scorer.net.tasks, 1)
    ]


def _bundled(
    bundle: "Model", task: Task, levels: Sequence[int], progress: Progress, images: Split
) -> list[Predictions]:
    found = []
    with contextlib.closing(Bundle(bundle)) as opened:  # type: ignore[arg-type]
        engines = Engines(opened)
        for level in levels:
            predict = engines.load(task.name, level, dense=False).run
            found.append(
                Predictions(task, level, images, *_answer(predict, task, images, progress))
            )
    return found


def _exported(levels: Sequence[_Held], progress: Progress) -> Classifier:
    from dvn_tf.export.converters import answers_of

    task = levels[0].task
    for other in levels:
        if other.task != task:
            raise DvnError(
                f"{other.file.path} and {levels[0].file.path} take different images or have "
                "different classes, so they are not of one model; evaluate each file by itself"
            )

    def score_file(held: _Held, images: Split) -> Predictions:
        file, run = held.file, _opened(held.file)
        run = run.of_task(task) if held.is_named_output else run

        def predict(pixels: np.ndarray) -> Outputs:
            values, unknown = answers_of(task, run(pixels))
            if values.shape[1] != task.target.size:
                raise DvnError(
                    f"{file.path} has {values.shape[1]} classes, and its labels.txt lists "
                    f"{task.target.size}; put the labels.txt of its export there"
                )
            return values, unknown

        found = _answer(predict, task, images, progress)
        return Predictions(task, held.level, images, *found, file=str(file.path))

    return Classifier(task, lambda images: [score_file(held, images) for held in levels])


def _levels_in(file: Export) -> list[_Held]:
    """What a file says that it holds, or else what its name and the labels beside it say."""
    if file.record:
        return [
            _Held(file, one.as_task(), one.level, is_named_output=one.output == one.task)
            for one in file.record.levels
        ]
    run, found = _opened(file), []
    outputs = run(np.zeros((1, *run.image_shape), np.float32))
    for name, labels in zip(file.tasks, file.labels, strict=True):
        # Labels beside a file of several tasks may be those of another export.
        if not file.together or name in outputs or not labels.exists():
            task = task_without_record(name, _classes(labels), run.image_shape)
            found.append(_Held(file, task, file.level, file.together))
    return found


def _classes(labels: Path) -> list[str]:
    try:
        return labels.read_text("utf-8-sig").splitlines()
    except (OSError, UnicodeError) as error:
        raise DvnError(
            f"an export's classes come from {labels}, which cannot be read ({error}); "
            "put the labels.txt of its export there"
        ) from error


def _opened(file: Export) -> "Runner":
    from dvn_tf.export.converters import CONVERTERS

    if file.format in _ENGINES:
        import_extra(_ENGINES[file.format], file.format, f"The {file.format} format")
    try:
        return CONVERTERS[file.format].open(file.path)
    except Exception as error:  # Each engine has its own types.
        reason = str(error).partition("\n")[0]
        raise DvnError(
            f"{file.path} is damaged, or dvn export did not write it ({reason}); export it again"
        ) from error


def _answer(
    predict: Callable[[np.ndarray], Outputs], task: Task, images: Split, progress: Progress
) -> Decisions:
    """The answer for each image."""

    def outputs() -> Iterator[Outputs]:
        for start in range(0, len(images), _BATCH):
            end = min(start + _BATCH, len(images))
            yield predict(images.take(range(start, end)))
            progress(f"scoring {task.name}", end, len(images))

    return decide_all(task.target, outputs())
