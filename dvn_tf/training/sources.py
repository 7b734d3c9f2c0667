"""Loads the data of a run's tasks."""

import contextlib
import functools
import logging
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dvn_tf.data import Data, load_data
from dvn_tf.data.source import absolute, parse_source
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.held_out import find_again
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.settings import Settings
from dvn_tf.spec.tasks import Task, check_task_name, check_tasks
from dvn_tf.storage.records import DataRecord, RunRecord

_log = logging.getLogger(__name__)
_MAX_NAMED = 12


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


def training_data(
    sources: Mapping[str, Any],
    settings: Settings,
    progress: Progress,
    image_shape: tuple[int, int, int] | None = None,
    default_sizes: Mapping[str, int | None] | None = None,
    resumed: RunRecord | None = None,
    in_colour: bool = False,
) -> dict[str, Data]:
    """Reads and checks every source, and logs a table of what was found.

    `default_sizes` are for sources whose size nobody has chosen. Loaded data has its own.
    A run that was `resumed` keeps its reading of each source. With `in_colour`, grey
    images get three channels, so that one frame can feed every task.
    """
    found = {}
    for name, source in sources.items():
        size = None if isinstance(source, Data) else (default_sizes or {}).get(name)
        size = settings.image_size or size
        with task_in_errors(name):
            load = functools.partial(
                load_data,
                image_size=size,
                image_shape=image_shape or (_in_colour(source, size) if in_colour else None),
                skip_unreadable=settings.skip_unreadable,
                progress=progress,
            )
            found[name] = (
                _load_as_recorded(name, source, load, resumed) if resumed else load(source)
            )
        _log.info("%s", _describe_source(name, found[name]))
    rows = [_summary(name, data) for name, data in found.items()]
    if rows:
        _log.info("Found %s", rows, extra={"rows": rows})
    return found


def _load_as_recorded(
    name: str, source: Any, load: Callable[..., Data], resumed: RunRecord
) -> Data:
    """Reads a source with the options that were the defaults when its run began."""
    entry = resumed.data.get(name, DataRecord())
    if not entry.implied_options:
        return load(source)
    if data := find_again([source], entry, load):
        return data
    _log.warning(
        'Task "%s" is not read as when its run began. If its files and options are unchanged, '
        "that release read them in a way that was wrong: train in a new run_dir.",
        name,
    )
    return load(source)


def _in_colour(source: Any, size: int | None) -> tuple[int, int, int] | None:
    size = (parse_source(source).image_size if isinstance(source, str) else None) or size
    if size:
        return size, size, 3
    return (*source.image_shape[:2], 3) if isinstance(source, Data) else None


def _describe_source(name: str, data: Data) -> str:
    """How a source was read, so that its owner can catch a misreading before training."""
    trained = np.bincount(data.train.labels, minlength=len(data.classes))
    classes = [f"{label} ({count:,})" for label, count in zip(data.classes, trained, strict=True)]
    more = f" and {len(classes) - _MAX_NAMED:,} more" if len(classes) > _MAX_NAMED else ""
    parts = ", ".join(f"{part} {count:,}" for part, count in data.parts.items())
    drawn = ", drawn from train" if data.split_made else ""
    left_out = "; ".join(f"{count:,} {what}" for what, count in data.left_out.items())
    return (
        f'Task "{name}" was read from {data.layout}.\n'
        f"  classes (training images): {', '.join(classes[:_MAX_NAMED])}{more}\n"
        f"  parts: {parts}; training on {len(data.train):,} and holding out "
        f"{len(data.held_out):,}{drawn}\n"
        f"  left out: {left_out or 'nothing'}"
    )


def _summary(name: str, data: Data) -> dict[str, Any]:
    names = ", ".join(data.classes)
    return {
        "task": name,
        "classes": len(data.classes),
        "training": len(data.train),
        "held out": len(data.held_out),
        **({"skipped": len(data.skipped)} if data.skipped else {}),
        "image": "x".join(map(str, data.image_shape)),
        "names": names if len(names) <= 28 else names[:25] + "...",
    }
