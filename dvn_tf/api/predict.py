"""`predict`. On a bundle, it does not load TensorFlow."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.images.files import find_images, report_unreadable
from dvn_tf.images.pixels import Shape, fit_image, load_pixels, read_image
from dvn_tf.runtime import Runtime
from dvn_tf.runtime.budgets import Budget, parse_budget
from dvn_tf.runtime.bundle import is_bundle
from dvn_tf.runtime.models import describe
from dvn_tf.runtime.planner import Planner
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.tasks import either

if TYPE_CHECKING:
    from dvn_tf.network.loading import Model

Row = dict[str, Any]
_BATCH = 64


def predict(
    model: "Model",
    images: Any,
    task: int | str | None = None,
    *,
    level: int | None = None,
    budget: Budget | None = None,
    skip_unreadable: bool = False,
    progress: Progress = silent,
) -> list[Row]:
    """Classifies images, at the top level, the given one, or the best within a budget.

        predict("runs/demo", ["shirt.jpg", "more/"], "garments")[0]["label"]

    `images` is a file, a folder, an image array, a batch, or a list of files and folders or of
    arrays. A model with one task needs no `task`. Rows have path (None for an array), task, level,
    label, and probabilities by class name.
    """
    if level is not None and budget is not None:
        raise DvnError("give a level or a budget, not both")
    architecture, accuracies = describe(model)
    if task is None and len(architecture.tasks) > 1:
        raise DvnError(f"say which task, with --task: {either(architecture.layout.names)}")
    number, level = architecture.layout.locate(1 if task is None else task, level)
    known = architecture.task(number)
    if budget is not None:
        planner = Planner(architecture, accuracies)
        budget = parse_budget(budget, planner.whole)
        level = planner.plan(planner.request(number), budget)[known.name]
    items = _items(images, known.image_shape)
    rows: list[Row] = []
    problems: list[str] = []
    with _classifier(model, known.name, level, budget) as classify:
        for start in range(0, len(items), _BATCH):
            batch, pixels = _readable(items[start : start + _BATCH], known.image_shape, problems)
            if not batch:
                continue
            answers = classify(np.stack(pixels))
            if not np.isfinite(answers).all():
                raise DvnError(f'task "{known.name}" gives NaN at level {level}; train it again')
            rows += [
                {
                    "path": str(item) if isinstance(item, Path) else None,
                    "task": known.name,
                    "level": level,
                    "label": known.classes[answer.argmax()],
                    "probabilities": dict(zip(known.classes, answer.tolist(), strict=True)),
                }
                for item, answer in zip(batch, answers, strict=True)
            ]
            progress("predicting", len(rows) + len(problems), len(items))
    report_unreadable(problems, skip_unreadable, "the input")
    return rows


def _items(images: Any, shape: Shape) -> Any:
    """Paths, to be read a batch at a time, or else all the pixels, already fitted."""
    listed = [images] if isinstance(images, str | os.PathLike) else images
    if isinstance(listed, Iterator):
        listed = list(listed)
    if isinstance(listed, list | tuple) and all(isinstance(i, str | os.PathLike) for i in listed):
        return find_images(listed)
    return load_pixels(listed, shape)


def _readable(items: Any, shape: Shape, problems: list[str]) -> tuple[list[Any], list[np.ndarray]]:
    """The items that can be read, and their pixels. Adds to `problems` why the others cannot."""
    kept, pixels = [], []
    for item in items:
        try:
            pixels.append(fit_image(read_image(item), shape) if isinstance(item, Path) else item)
            kept.append(item)
        except DvnError as error:
            problems.append(str(error))
    return kept, pixels


@contextlib.contextmanager
def _classifier(
    model: Any, task: str, level: int, budget: Budget | None
) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
    if is_bundle(model):
        with Runtime(model, budget) as runtime:
            runtime.activate({task: level})
            yield functools.partial(runtime.predict, task)
        return
    import tensorflow as tf

    from dvn_tf.network.loading import as_network

    net = as_network(model)
    yield lambda pixels: tf.nn.softmax(net(pixels, task, level)).numpy()
