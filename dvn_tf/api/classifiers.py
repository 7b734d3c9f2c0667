"""Any MODEL as something to score: a network, a bundle, or exported files on their own engines."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dvn_tf.data import Split
from dvn_tf.errors import DvnError, import_extra
from dvn_tf.evaluation.predictions import Outputs, Predictions, decide_all
from dvn_tf.export.finding import Export, find_exports
from dvn_tf.export.metadata import fingerprint
from dvn_tf.runtime.answers import Served
from dvn_tf.runtime.bundle import Bundle, is_bundle
from dvn_tf.runtime.engine import Engines
from dvn_tf.runtime.models import planner_of
from dvn_tf.spec.preprocessing import InputSpec
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.targets import Decisions
from dvn_tf.spec.tasks import Task, either, task_number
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
        return [_exported(levels, progress) for levels in _by_task(exports).values()]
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
    task = levels[0].task

    def score_file(held: _Held, images: Split) -> Predictions:
        run = _opened(held.file)
        found = _answer(lambda pixels: _outputs(held, run(pixels)), task, images, progress)
        return Predictions(task, held.level, images, *found, file=str(held.file.path))

    return Classifier(task, lambda images: [score_file(held, images) for held in levels])


def serve_exports(
    exports: Sequence[Export], task: int | str | Iterable[int | str] | None, level: int | None
) -> tuple[list[Task], Callable[[Mapping[InputSpec, np.ndarray]], list[Served]]]:
    """The chosen tasks, and a call that answers for a batch at this level, or each one's highest.

    A file of several tasks runs once.
    """
    by_task = _by_task(exports)
    names = list(by_task)
    if task is not None:
        keys = [task] if isinstance(task, str) or not isinstance(task, Iterable) else task
        names = list(dict.fromkeys(names[task_number(names, key) - 1] for key in keys))
    chosen = [_at_level(by_task[name], level) for name in names]
    files = {held.file.path: held for held in chosen}
    runners = {path: _opened(held.file) for path, held in files.items()}

    def classify(pixels: Mapping[InputSpec, np.ndarray]) -> list[Served]:
        found = {path: runners[path](pixels[held.task.input]) for path, held in files.items()}
        return [Served(one.task, one.level, _outputs(one, found[one.file.path])) for one in chosen]

    return [held.task for held in chosen], classify


def _at_level(levels: Sequence[_Held], level: int | None) -> _Held:
    name, wanted = levels[0].task.name, levels[-1].level if level is None else level
    found = [held for held in levels if held.level == wanted]
    if not found:
        known = either(list(dict.fromkeys(str(held.level) for held in levels)))
        raise DvnError(f'level must be {known} for the exports of task "{name}"; got {level!r}')
    if found[1:]:
        raise DvnError(
            f'{found[0].file.path} and {found[1].file.path} both hold task "{name}" at level '
            f"{wanted}; give one file as the model"
        )
    return found[0]


def _by_task(exports: Sequence[Export]) -> dict[str, list[_Held]]:
    """Each task's exported levels, from the lowest."""
    by_task: dict[str, list[_Held]] = {}
    held = [level for file in exports for level in _levels_in(file)]
    for one in sorted(held, key=lambda one: (one.task.name, one.level or 0, one.file.format)):
        levels = by_task.setdefault(one.task.name, [])
        levels.append(one)
        if one.task != levels[0].task:
            raise DvnError(
                f"{one.file.path} and {levels[0].file.path} take different images or have "
                "different classes, so they are not of one model; give each file by itself"
            )
    return by_task


def _outputs(held: _Held, named: dict[str, np.ndarray]) -> Outputs:
    """One task's part of all that its file gave."""
    from dvn_tf.export.converters import answers_of, outputs_of

    task = held.task
    values, unknown = answers_of(task, outputs_of(task, named) if held.is_named_output else named)
    if values.shape[1] != task.target.size:
        raise DvnError(
            f"{held.file.path} has {values.shape[1]} classes, and its labels.txt lists "
            f"{task.target.size}; put the labels.txt of its export there"
        )
    return values, unknown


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
