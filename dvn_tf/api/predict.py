"""`predict`. On a bundle, it does not load TensorFlow."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np

from dvn_tf.api.heatmaps import HeatmapFolder
from dvn_tf.errors import DvnError
from dvn_tf.export.finding import find_exports
from dvn_tf.images.files import report_unreadable
from dvn_tf.images.reading import is_live, listed, readable
from dvn_tf.runtime.answers import Served
from dvn_tf.runtime.budgets import Budget, parse_budget
from dvn_tf.runtime.bundle import Bundle, is_bundle
from dvn_tf.runtime.engine import Engines, run_together
from dvn_tf.runtime.models import planner_of
from dvn_tf.runtime.planner import Levels, Planner, check_number
from dvn_tf.spec.preprocessing import InputSpec
from dvn_tf.spec.progress import Progress, silent

if TYPE_CHECKING:
    from dvn_tf.network.loading import Model

Row = dict[str, Any]
Tasks = int | str | Iterable[int | str] | None
Classify = Callable[[Mapping[InputSpec, np.ndarray]], list[Served]]
"""Gives each task's outputs for a batch, which comes as each of their inputs takes it."""
_BATCH = 32


@overload
def predict(
    model: "Model", images: object, task: Tasks = None, *, stream: Literal[True], **options: Any
) -> Iterator[Row]: ...
@overload
def predict(model: "Model", images: object, task: Tasks = None, **options: Any) -> list[Row]: ...
def predict(  # type: ignore[misc]
    model: "Model",
    images: object,
    task: Tasks = None,
    *,
    level: int | None = None,
    budget: Budget | None = None,
    min_confidence: float | None = None,
    heatmaps: str | os.PathLike[str] | None = None,
    stream: bool = False,
    skip_unreadable: bool = False,
    progress: Progress = silent,
) -> list[Row] | Iterator[Row]:
    """Classifies images, at the top level, the given one, or the best within a budget.

        predict("runs/demo", ["shirt.jpg", "more/"], "garments")[0]["label"]

    `model` is a run folder, a `.keras` file, a `VirtualNetwork`, a bundle, or exports.
    `images` is a file, a folder, a file's bytes, a Pillow image, an array, a batch, or a list or
    generator of them. `task` is one task or several, and all by default; a budget holds them
    together. There is a row for each image and task, image by image, with path (None unless the
    image came by one), task, level, label, probabilities by class name, and unknown: the
    probability that the image is unrelated to the task. The label is None where that is over a
    half, or its own probability is below `min_confidence`. For several labels or a number, labels
    or value takes its place.

    A video file or "camera:0" gives rows with frame and seconds too. With `stream=True`, which a
    camera needs, the rows come one by one from an iterator. With `heatmaps`, a folder, each row
    has heatmap, the path of a picture of where the model looked, and peak, its hottest [x, y] as
    shares of the upright photo's width and height.
    """
    if is_live(images) and not stream:
        raise DvnError(
            "a camera's rows have no end, so they cannot be a list. Take them as they come: "
            'for row in dvn.predict(model, "camera:0", stream=True)'
        )
    rows = _predictions(
        model, images, task, level, budget, min_confidence, heatmaps, skip_unreadable, progress
    )
    return rows if stream else list(rows)


def _predictions(
    model: "Model",
    images: object,
    task: Tasks,
    level: int | None,
    budget: Budget | None,
    min_confidence: float | None,
    heatmaps: str | os.PathLike[str] | None,
    skip_unreadable: bool,
    progress: Progress,
) -> Iterator[Row]:
    if min_confidence is not None:
        check_number("min_confidence must be from 0 to 1", min_confidence, lambda x: 0 <= x <= 1)
    if exports := find_exports(model):
        from dvn_tf.api.classifiers import serve_exports

        if budget is not None or heatmaps is not None:
            raise DvnError(
                f"{model} holds exported files, which have no budget or heat maps; choose among "
                "them with --level, or give the run folder"
            )
        tasks, on_files = serve_exports(exports, task, level)
        levels = {}
    else:
        planner = planner_of(model)
        levels = _levels(planner, task, level, budget)
        tasks = [planner.architecture.task(name) for name in levels]
    if not tasks:
        raise DvnError("task must name at least one task; leave it out to predict all")
    inputs = [known.input for known in tasks]
    found, total = listed(images, inputs)
    folder = None if heatmaps is None else HeatmapFolder(model, heatmaps)
    size, progress = (1, silent) if is_live(images) else (_BATCH, progress)
    problems: list[str] = []
    pictures, answered = readable(found, inputs, problems, previews=bool(folder)), 0
    source = folder.net if folder else model
    with contextlib.nullcontext(on_files) if exports else _classifier(source, levels) as classify:
        while batch := list(itertools.islice(pictures, size)):
            answers = classify({s: np.stack([each.pixels[s] for each in batch]) for s in inputs})
            rows = [served.rows(min_confidence or 0) for served in answers]
            drawn = {t.name: folder.draw(batch, t, levels[t.name]) for t in tasks if folder}
            for at, picture in enumerate(batch):
                for known, of_task in zip(tasks, rows, strict=True):
                    looked = drawn[known.name][at] if drawn else {}
                    yield {"path": picture.path, **picture.moment, **of_task[at], **looked}
            answered += len(batch)
            done = answered + len(problems)
            progress("predicting", done, total if total and total >= done else done + 1)
    if answered:
        progress("predicting", answered + len(problems), answered + len(problems))
    report_unreadable(problems, skip_unreadable, "the input")


def _levels(planner: Planner, task: Tasks, level: int | None, budget: Budget | None) -> Levels:
    if level is not None and budget is not None:
        raise DvnError("give a level or a budget, not both")
    request = planner.request(task)
    if budget is not None and request.tasks:
        return planner.plan(request, parse_budget(budget, planner.whole))
    return {name: planner.level(name, fixed or level) for name, fixed in request.tasks.items()}


@contextlib.contextmanager
def _classifier(model: Any, levels: Levels) -> Iterator[Classify]:
    if is_bundle(model):
        with contextlib.closing(Bundle(model)) as bundle:
            engines = Engines(bundle)
            loaded = [engines.load(task, level, dense=False) for task, level in levels.items()]

            def from_bundle(pixels: Mapping[InputSpec, np.ndarray]) -> list[Served]:
                found = zip(loaded, levels.values(), run_together(loaded, pixels), strict=True)
                return [Served(engine.task, level, outputs) for engine, level, outputs in found]

            yield from_bundle
        return
    import tensorflow as tf

    from dvn_tf.layers.contexts import CallContext
    from dvn_tf.network.loading import as_network

    net = as_network(model)

    def classify(pixels: Mapping[InputSpec, np.ndarray]) -> list[Served]:
        done: dict[InputSpec, dict[object, tf.Tensor]] = {spec: {} for spec in pixels}
        answers = []
        for task, level in levels.items():
            spec, pair = net.architecture.task(task).input, net.layout.locate(task, level)
            images = tf.constant(pixels[spec], tf.float32)
            features = net.body.features(images, *pair, False, CallContext(done=done[spec]))
            outputs = net.body.outputs(features, *pair)
            answers.append(Served(net.architecture.task(task), level, outputs))
        return answers

    yield classify
