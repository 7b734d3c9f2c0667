"""Loads the data of a run's tasks."""

import contextlib
import functools
import logging
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from dvn_tf.data import Data, load_data
from dvn_tf.data.answers import KINDS, ONE_CLASS
from dvn_tf.data.load import photo_proportions
from dvn_tf.data.source import Source, absolute, parse_source
from dvn_tf.data.survey import input_size
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.held_out import find_again
from dvn_tf.images.pixels import Shape
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.settings import Settings
from dvn_tf.spec.steps import Backbone
from dvn_tf.spec.tasks import Task, check_task_name, check_tasks
from dvn_tf.storage.records import RunRecord

_log = logging.getLogger(__name__)


@contextlib.contextmanager
def task_in_errors(task: str) -> Iterator[None]:
    """Says which task a source's error is about."""
    try:
        yield
    except DvnError as error:
        raise DvnError(f'task "{task}": {error}') from error


def check_sources(sources: Any, run_dir: Path) -> None:
    """Refuses anything but a source for each of some well-named tasks, apart from the run."""
    if not isinstance(sources, Mapping) or not sources:
        raise DvnError(
            'give at least one task, as --task=NAME=SOURCE, or from Python as {"NAME": source}'
        )
    for name in sources:
        check_task_name(name)
    check_tasks([Task(name, 2, (1, 1, 1)) for name in sources])
    for name, source in sources.items():
        with task_in_errors(name):
            text = source.source if isinstance(source, Data) else source
            location = parse_source(text).location if isinstance(text, str) else text
            if isinstance(location, str | os.PathLike) and run_dir.resolve().is_relative_to(
                absolute(location)
            ):
                raise DvnError(
                    f'run_dir must lie outside the source "{location}", or it would be read as '
                    f"a class; got {run_dir}"
                )


def default_sizes(
    sources: Mapping[str, Any], backbone: Backbone, progress: Progress, resumed: RunRecord | None
) -> dict[str, tuple[int, int]]:
    """Each task's width and height for a backbone that has a usual size.

    They follow the photos' proportions. Where one frame feeds every task, all must agree on those.
    """
    if backbone.image_size is None:
        return {}
    if resumed and "input" in resumed.kept_defaults:
        return {task.name: task.image_shape[1::-1] for task in resumed.planned_architecture().tasks}
    proportions = {}
    for name, source in sources.items():
        with task_in_errors(name):
            proportions[name] = photo_proportions(source, progress)
    return {
        name: input_size(
            proportions.values() if backbone.shares_input else [own], backbone.image_size
        )
        for name, own in proportions.items()
    }


def training_data(
    sources: Mapping[str, Any],
    settings: Settings,
    progress: Progress,
    *,
    sizes: Mapping[str, tuple[int, int]] | None = None,
    image_shape: Shape | None = None,
    in_colour: bool = False,
    resumed: RunRecord | None = None,
) -> dict[str, Data]:
    """Reads and checks every source, and logs a table of what was found.

    Args:
        sources: By task.
        settings: The run's.
        progress: Told of long work.
        sizes: The width and height for sources whose size nobody has chosen.
        image_shape: A shape that overrides all others.
        in_colour: Whether grey images get three channels, so that one frame can feed every task.
        resumed: The record of a run that continues. It keeps its reading of each source.
    """
    found = {}
    for name, source in sources.items():
        with task_in_errors(name):
            chosen = _chosen_size(source, settings)
            size = chosen or (sizes or {}).get(name)
            options: dict[str, Any] = {
                "image_size": size,
                "image_shape": image_shape
                or ((size[1], size[0], 3) if size and in_colour else None),
                "skip_unreadable": settings.skip_unreadable,
                "progress": progress,
            }
            data = resumed and _load_as_recorded(name, source, options, chosen, resumed)
            found[name] = data or load_data(source, **options)
    log_sources(found)
    return found


def log_sources(found: Mapping[str, Data]) -> None:
    """Says how each task's source was read, and gives a table of them all."""
    for name, data in found.items():
        _log.info("%s", _describe_source(name, data))
    if rows := [_summary(name, data) for name, data in found.items()]:
        _log.info("Found %s", rows, extra={"rows": rows})


def _chosen_size(source: Any, settings: Settings) -> tuple[int, int] | None:
    """The width and height that a source's option, the run's setting or loaded data states."""
    if isinstance(source, Data):
        return settings.image_sides or (source.image_shape[1], source.image_shape[0])
    own = parse_source(source).image_size if isinstance(source, str) else None
    return own or settings.image_sides


def _load_as_recorded(
    name: str,
    source: Any,
    options: Mapping[str, Any],
    chosen_size: tuple[int, int] | None,
    resumed: RunRecord,
) -> Data | None:
    """A source as its run first read it, if the defaults have changed since then."""
    entry = resumed.data.get(name)
    if not (entry and entry.implied_options):
        return None
    stated = parse_source(source) if isinstance(source, str) else Source()
    task = resumed.planned_architecture().task(name)
    options = {**options, "target": task.target.kind}
    if "input" in resumed.kept_defaults and not (stated.resize or stated.bits):
        options = {**options, "preprocessing": task.preprocessing}
        if chosen_size is None:
            options = {**options, "image_size": None, "image_shape": task.image_shape}
    if data := find_again([source], entry, functools.partial(load_data, **options)):
        return data
    _log.warning(
        'Task "%s" is not read as when its run began. If its files and options are unchanged, '
        "that release read them in a way that was wrong: train in a new run_dir.",
        name,
    )
    return None


def _describe_source(name: str, data: Data) -> str:
    """How a source was read, so that its owner can catch a misreading before training."""
    costs = ", ".join(f"{label} {cost:g}" for label, cost in data.costs.items())
    of_costs = f"  cost of a miss, where another mistake costs 1: {costs}\n" if costs else ""
    parts = ", ".join(f"{part} {count:,}" for part, count in data.parts.items())
    drawn = ", drawn from train" if data.split_made else ""
    left_out = "; ".join(f"{count:,} {what}" for what, count in data.left_out.items())
    return (
        f'Task "{name}" was read from {data.layout}.\n'
        f"  {KINDS[data.target].describe(data.classes, data.train.labels)}\n{of_costs}"
        f"  parts: {parts}; training on {len(data.train):,} and holding out "
        f"{len(data.held_out):,}{drawn}\n"
        f"  pixels: {data.preprocessing.in_words(data.image_shape)}\n"
        f"  left out: {left_out or 'nothing'}"
    )


def _summary(name: str, data: Data) -> dict[str, Any]:
    names = ", ".join(data.classes)
    return {
        "task": name,
        "classes": len(data.classes) if data.target == ONE_CLASS.name else data.target,
        "training": len(data.train),
        "held out": len(data.held_out),
        **({"skipped": len(data.skipped)} if data.skipped else {}),
        "image": "{1}x{0}x{2}".format(*data.image_shape),
        "names": names if len(names) <= 28 else names[:25] + "...",
    }
