"""Finds the images to score a model on, and leaves out those that it trained on."""

import contextlib
import dataclasses
import functools
import itertools
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dvn_tf.data import Data, Split, load_data
from dvn_tf.data.source import parse_source
from dvn_tf.errors import DvnError
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.tasks import Task
from dvn_tf.storage import runs
from dvn_tf.storage.digests import Digests, among
from dvn_tf.storage.records import DataRecord

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class UnseenImages:
    """Images to score. `seen` others were left out; it is None where we cannot tell."""

    images: Split
    seen: int | None

    def without(self, task: str, digests: Digests) -> "UnseenImages":
        """Leaves out what the model trained on, and the other images of their groups."""
        images = self.images
        seen = images.seen_by(digests)
        count = (self.seen or 0) + int(seen.sum()) if task in digests.trained else None
        return UnseenImages(images.select(np.flatnonzero(~seen)), count)


def digests_of(data: Mapping[str, Data]) -> Digests:
    """What a model knows once it has trained on this data."""
    return Digests(
        {task: each.train.digests for task, each in data.items()},
        {task: each.held_out.digests for task, each in data.items()},
    )


def find_again(
    sources: Sequence[object], entry: DataRecord, load: Callable[..., Data]
) -> Data | None:
    """The very data that a run recorded, from one of these sources, or None if it has changed."""
    for source, options in itertools.product(sources, entry.implied_options or [{}]):
        with contextlib.suppress(DvnError):
            data = load(source, **_not_stated(options, source))
            for split in (data, data.as_drawn()):
                if split.fingerprint == entry.fingerprint:
                    if "labels_from" in options:
                        _log.info("As when the run began, the source is %s", data.source)
                    return split
    return None


def _not_stated(options: Mapping[str, str], source: object) -> dict[str, str]:
    """Those of the options that a source leaves open."""
    stated = parse_source(source) if isinstance(source, str) else source
    return {name: value for name, value in options.items() if getattr(stated, name, None) is None}


class DataHistory:
    """What a model can tell of its tasks' images: their digests, and its run's sources."""

    def __init__(self, model: object, progress: Progress, skip_unreadable: bool = False) -> None:
        """`model` is a run folder or a `.keras` file. Anything else tells nothing."""
        self.digests = Digests()
        if isinstance(model, str | os.PathLike):
            self.digests = Digests.read(runs.model_file(model))
        self.record = runs.find_record(model)
        self._progress, self._skip = progress, skip_unreadable
        self._found: dict[str, str | None] = {}

    def recover(self, task: Task, moved: object = None) -> None:
        """Gets a task's missing digests from its recorded source, here or `moved`, if unchanged."""
        entry = self._entry(task)
        if task.name in self.digests.trained or not entry.fingerprint:
            return
        candidates = [entry.source, moved]
        if entry.source and isinstance(moved, str | os.PathLike):
            location = parse_source(os.fspath(moved)).location
            candidates[1] = str(dataclasses.replace(parse_source(entry.source), location=location))
        load = functools.partial(
            self._load, task=task, skipped=bool(entry.skipped), for_evaluation=False
        )
        sources = [each for each in candidates if each is not None]
        if data := find_again(sources, entry, load):
            self.digests |= digests_of({task.name: data})
            self._found[task.name] = data.source

    def given(self, task: Task, source: object) -> UnseenImages:
        """A source's held-out part, or all of it where it has none."""
        return UnseenImages(self._load(source, task).held_out, 0).without(task.name, self.digests)

    def recorded(self, task: Task) -> UnseenImages:
        """The images that the run held out, with whatever its source has gained since."""
        entry = self._entry(task)
        if not entry.source:
            raise DvnError("the model does not record a source for it")
        if entry.added_classes:
            raise DvnError("it gained classes without its old photos, so no source has them all")
        source = self._found.get(task.name) or entry.source
        data = self._load(source, task, bool(entry.skipped)).as_drawn()
        known, trained = task.name in self.digests.trained, entry.train or 0
        # A drawn split moves when files do, so only the digests can tell its sides apart.
        whole = known and data.split_made
        images = data.train + data.held_out if whole else data.held_out
        if known:
            own = self.digests.trained[task.name], self.digests.held_out[task.name]
            same = len(images) == (entry.held_out or 0) + (trained if whole else 0)
            same = same and bool(among(images.digests, *own).all())
        else:
            same = entry.held_out_digest in (None, data.held_out_digest)
        if not (same or known) and data.split_made:
            raise DvnError(
                "its source has changed since the run, which kept no digests, so we cannot tell "
                "the images that were held out from those that were trained on"
            )
        if not same:
            _log.warning('The source of task "%s" has changed since the run.', task.name)
        # The run's own training part was never offered for scoring, so it does not count as seen.
        start = -trained if whole and same else 0
        return UnseenImages(images, start).without(task.name, self.digests)

    def _entry(self, task: Task) -> DataRecord:
        return self.record.data.get(task.name, DataRecord()) if self.record else DataRecord()

    def _load(
        self,
        source: object,
        task: Task,
        skipped: bool = False,
        for_evaluation: bool = True,
        **options: Any,
    ) -> Data:
        return load_data(
            source,
            image_shape=task.image_shape,
            preprocessing=task.preprocessing,
            classes=task.classes,
            target=task.target.kind,
            skip_unreadable=self._skip or skipped,
            for_evaluation=for_evaluation,
            progress=self._progress,
            **options,
        )
