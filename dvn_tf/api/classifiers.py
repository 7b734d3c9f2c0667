"""Any MODEL as something to score: a network, a bundle, or exported files on their own engines."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dvn_tf.data import Split
from dvn_tf.errors import DvnError, import_extra
from dvn_tf.evaluation.predictions import Predictions, decide_all
from dvn_tf.export.finding import Export, find_exports
from dvn_tf.runtime import Runtime
from dvn_tf.runtime.bundle import is_bundle
from dvn_tf.runtime.models import planner_of
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.targets import Decisions
from dvn_tf.spec.tasks import Task

if TYPE_CHECKING:
    from dvn_tf.export.converters import Runner
    from dvn_tf.network.loading import Model

_BATCH = 100
_ENGINES = {"litert": "ai_edge_litert.interpreter", "onnx": "onnxruntime"}


class Classifier(NamedTuple):
    """A task, and the call that gives each of its levels' answers for some images."""

    task: Task
    score: Callable[[Split], list[Predictions]]


def classifiers(model: "Model", progress: Progress) -> list[Classifier]:
    """One for each of the model's tasks."""
    if exports := [one for one in find_exports(model) if _holds_its_task(one)]:
        tasks = {
            one.task: [other for other in exports if other.task == one.task] for one in exports
        }
        return [_exported(files, progress) for files in tasks.values()]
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
    with Runtime(bundle) as runtime:  # type: ignore[arg-type]
        for level in levels:
            runtime.activate({task.name: level})
            predict = functools.partial(runtime.predict, task.name)
            found.append(
                Predictions(task, level, images, *_answer(predict, task, images, progress))
            )
    return found


def _exported(files: Sequence[Export], progress: Progress) -> Classifier:
    from dvn_tf.export.converters import activated

    labels = files[0].labels
    try:
        classes = labels.read_text("utf-8-sig").splitlines()
    except (OSError, UnicodeError) as error:
        raise DvnError(
            f"an export's classes come from {labels}, which cannot be read ({error}); "
            "put the labels.txt of its export there"
        ) from error
    task = Task(files[0].task, classes, _opened(files[0]).image_shape)

    def score_file(file: Export, images: Split) -> Predictions:
        run = _opened(file).of_task(task) if file.together else _opened(file)
        if run.image_shape != task.image_shape:
            raise DvnError(
                f"{file.path} and {files[0].path} take different images, so they are not of one "
                "model; evaluate each file by itself"
            )

        def predict(pixels: np.ndarray) -> np.ndarray:
            answers = activated(task.target, run(pixels.astype(np.float32)))
            if answers.shape[1] != len(classes):
                raise DvnError(
                    f"{file.path} has {answers.shape[1]} classes, and {labels} lists "
                    f"{len(classes)}; put the labels.txt of its export there"
                )
            return answers

        found = _answer(predict, task, images, progress)
        return Predictions(task, file.level, images, *found, file=str(file.path))

    return Classifier(task, lambda images: [score_file(file, images) for file in files])


def _holds_its_task(file: Export) -> bool:
    """Labels beside a file of several tasks may be those of another export."""
    if not file.together:
        return True
    run = _opened(file)
    return file.task in run(np.zeros((1, *run.image_shape), np.float32))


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
    predict: Callable[[np.ndarray], np.ndarray], task: Task, images: Split, progress: Progress
) -> Decisions:
    """The answer for each image."""

    def outputs() -> Iterator[np.ndarray]:
        for start in range(0, len(images), _BATCH):
            end = min(start + _BATCH, len(images))
            yield predict(images.take(range(start, end)))
            progress(f"scoring {task.name}", end, len(images))

    return decide_all(task.target, outputs())
