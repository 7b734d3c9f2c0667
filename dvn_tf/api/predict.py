"""`predict`. On a bundle, it does not load TensorFlow."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.images.files import find_images, report_unreadable
from dvn_tf.images.inputs import Source, fitted, sources
from dvn_tf.runtime.budgets import Budget, parse_budget
from dvn_tf.runtime.bundle import Bundle, is_bundle
from dvn_tf.runtime.engine import Engines, run_together
from dvn_tf.runtime.models import planner_of
from dvn_tf.runtime.planner import Levels, Planner, check_number
from dvn_tf.spec.preprocessing import InputSpec
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.tasks import Task

if TYPE_CHECKING:
    from dvn_tf.network.loading import Model

Row = dict[str, Any]
Outputs = tuple[np.ndarray, np.ndarray | None]
_BATCH = 32


def predict(
    model: "Model",
    images: object,
    task: int | str | Iterable[int | str] | None = None,
    *,
    level: int | None = None,
    budget: Budget | None = None,
    min_confidence: float | None = None,
    skip_unreadable: bool = False,
    progress: Progress = silent,
) -> list[Row]:
    """Classifies images, at the top level, the given one, or the best within a budget.

        predict("runs/demo", ["shirt.jpg", "more/"], "garments")[0]["label"]

    `images` is a file, a folder, a file's bytes, a Pillow image, an array, a batch, or a list or
    generator of them. `task` is one task or several, and all by default; a budget holds them
    together. There is a row for each image and task, image by image, with path (None unless the
    image came by one), task, level, label, and probabilities by class name. The label is None
    where its probability is below `min_confidence`.
    """
    return list(
        predictions(model, images, task, level, budget, min_confidence, skip_unreadable, progress)
    )


def predictions(
    model: "Model",
    images: object,
    task: int | str | Iterable[int | str] | None,
    level: int | None,
    budget: Budget | None,
    min_confidence: float | None,
    skip_unreadable: bool,
    progress: Progress,
) -> Iterator[Row]:
    """The rows of `predict`, as they come."""
    if min_confidence is not None:
        check_number("min_confidence must be from 0 to 1", min_confidence, lambda x: 0 <= x <= 1)
    planner = planner_of(model)
    levels = _levels(planner, task, level, budget)
    tasks = [planner.architecture.task(name) for name in levels]
    inputs = [known.input for known in tasks]
    found, total = _listed(images, inputs)
    problems: list[str] = []
    readable, answered = _readable(found, inputs, problems), 0
    with _classifier(model, levels) as classify:
        while batch := list(itertools.islice(readable, _BATCH)):
            answers = classify({s: np.stack([pixels[s] for _, pixels in batch]) for s in inputs})
            for at, (path, _) in enumerate(batch):
                for known, answer in zip(tasks, answers, strict=True):
                    yield _row(path, known, levels[known.name], answer, at, min_confidence or 0)
            answered += len(batch)
            progress("predicting", answered + len(problems), total or answered + len(problems) + 1)
    if answered:
        progress("predicting", answered + len(problems), answered + len(problems))
    report_unreadable(problems, skip_unreadable, "the input")


def _levels(
    planner: Planner,
    task: int | str | Iterable[int | str] | None,
    level: int | None,
    budget: Budget | None,
) -> Levels:
    if level is not None and budget is not None:
        raise DvnError("give a level or a budget, not both")
    request = planner.request(task)
    if not request.tasks:
        raise DvnError("task must name at least one task; leave it out to predict all")
    if budget is not None:
        return planner.plan(request, parse_budget(budget, planner.whole))
    return {name: planner.level(name, fixed or level) for name, fixed in request.tasks.items()}


def _listed(images: object, inputs: Sequence[InputSpec]) -> tuple[Iterable[Source], int | None]:
    """The images, with folders opened, and their count if it can be known without reading them."""
    found = itertools.chain.from_iterable(
        find_images(source) if isinstance(source, str | os.PathLike) else [source]
        for source in sources(images, inputs)
    )
    given = images if isinstance(images, list | tuple) else [images]
    if all(isinstance(item, str | os.PathLike) for item in given):
        paths = list(found)  # A missing file is named before any work is done.
        return paths, len(paths)
    return found, None


def _readable(
    found: Iterable[Source], inputs: Sequence[InputSpec], problems: list[str]
) -> Iterator[tuple[str | None, dict[InputSpec, np.ndarray]]]:
    """The path and pixels of each image that can be read. Adds to `problems` why others cannot."""
    for number, source in enumerate(found, 1):
        path = str(source) if isinstance(source, Path) else None
        try:
            yield path, fitted(source, inputs)
        except DvnError as error:
            problems.append(str(error) if path else f"image {number}: {error}")


def _row(
    path: str | None, task: Task, level: int, outputs: Outputs, at: int, min_confidence: float
) -> Row:
    """The row of one image of a batch."""
    values, unknown = (None if each is None else each[at : at + 1] for each in outputs)
    if values is None or not np.isfinite(values).all():
        raise DvnError(f'task "{task.name}" gives NaN at level {level}; train it again')
    unrelated = float(task.target.decide(values, unknown).unknown[0]) * task.detects_unknown
    answer = task.target.answer(values[0], unrelated, min_confidence)
    return {"path": path, "task": task.name, "level": level, **answer, "unknown": unrelated}


@contextlib.contextmanager
def _classifier(
    model: Any, levels: Levels
) -> Iterator[Callable[[Mapping[InputSpec, np.ndarray]], list[Outputs]]]:
    """Gives each task's probabilities for a batch, which comes as each of their inputs takes it."""
    if is_bundle(model):
        with contextlib.closing(Bundle(model)) as bundle:
            engines = Engines(bundle)
            loaded = [engines.load(task, level, dense=False) for task, level in levels.items()]
            yield lambda pixels: [(each, None) for each in run_together(loaded, pixels)]
        return
    import tensorflow as tf

    from dvn_tf.layers.contexts import CallContext
    from dvn_tf.network.loading import as_network

    net = as_network(model)

    def classify(pixels: Mapping[InputSpec, np.ndarray]) -> list[Outputs]:
        done: dict[InputSpec, dict[object, tf.Tensor]] = {spec: {} for spec in pixels}
        answers: list[Outputs] = []
        for task, level in levels.items():
            spec, pair = net.architecture.task(task).input, net.layout.locate(task, level)
            images = tf.constant(pixels[spec], tf.float32)
            features = net.body.features(images, *pair, False, CallContext(done=done[spec]))
            answers.append(net.body.outputs(features, *pair))
        return answers

    yield classify
