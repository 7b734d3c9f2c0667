"""The network that `extend` starts from, and how much of its skill the new one keeps."""

import hashlib
import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from dvn_tf.data import Split
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.held_out import DataHistory, UnseenImages
from dvn_tf.evaluation.predictions import Predictions
from dvn_tf.evaluation.scoring import Scorer
from dvn_tf.network.batches import resize_images
from dvn_tf.network.loading import Model, as_network
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.progress import Progress
from dvn_tf.storage import runs
from dvn_tf.storage.digests import Digests
from dvn_tf.storage.exemplars import Exemplars, copy_exemplars
from dvn_tf.storage.files import user_path
from dvn_tf.storage.records import DataRecord, ParentRecord, Result, Retention, Row

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Findings:
    """What an earlier run found of some tasks: its results, and the rows of its report's files."""

    results: Sequence[Result] = ()
    confusion: Sequence[Row] = ()
    mistakes: Sequence[Row] = ()
    samples: Sequence[Row] = ()

    @property
    def tasks(self) -> set[str]:
        """Those tasks' names."""
        return {result.task for result in self.results}


class Parent:
    """An old network, with the held-out images of those of its tasks that are still at hand.

    The tasks that are `leaving` are dropped, or their heads are fitted again. Those that gain
    classes have their `exemplars` here.
    """

    def __init__(self, model: Model, leaving: Collection[str] = ()) -> None:
        self.net = as_network(model)
        self.staying = [task for task in self.net.tasks if task.name not in leaving]
        self.path = None if self.net is model else str(user_path(model).resolve())
        self.record = runs.find_record(model)
        self.frozen_trunk = bool(self.record and self.record.frozen_trunk)
        self.digests = Digests()
        self.held_out: dict[str, UnseenImages] = {}
        self.exemplars: dict[str, Exemplars] = {}

    def read_exemplars(self, task: str) -> None:
        """Reads those of a task that is to gain classes."""
        if not (found := self.record and Exemplars.read(self._folder, task)):
            raise DvnError(
                f"add_classes needs the file exemplars/{task}.npz in the model's run folder, and "
                "it has none. Only a run on a frozen, pretrained trunk writes it. Train the task "
                "afresh once, with --replace and all its photos"
            )
        self.exemplars[task] = found

    def copy_exemplars(self, run_dir: Path) -> None:
        """Gives the new run those of the tasks that stay."""
        for task in self.staying if self.record else ():
            copy_exemplars(self._folder, run_dir, task.name)

    def data_record(self, task: str) -> DataRecord:
        """What the old run recorded of a task's images."""
        return self.record.data.get(task, DataRecord()) if self.record else DataRecord()

    def is_around(self, path: Path) -> bool:
        """Whether a path lies in the old run's folder."""
        if not (self.path and self.record):
            return False
        return path.resolve().is_relative_to(self._folder)

    @property
    def _folder(self) -> Path:
        model = Path(self.path or "")
        return model if model.is_dir() else model.parent

    def findings_that_hold(self, net: VirtualNetwork, tasks: Collection[str]) -> Findings:
        """The old run's results for those of these tasks that `net` computes bit for bit."""
        if not self.record:
            return Findings()
        same = {t.name for t in self.staying if t.name in tasks and self._is_unchanged(net, t.name)}
        results = [row for row in self.record.results if row.task in same and row.examples]
        confusion, mistakes, samples = (
            [row for row in runs.read_rows(self._folder, name) if row["task"] in same]
            for name in (runs.CONFUSION, runs.MISTAKES, runs.SAMPLES)
        )
        return Findings(results, confusion, mistakes, samples)

    def _is_unchanged(self, net: VirtualNetwork, task: str) -> bool:
        def weights(of: VirtualNetwork) -> list[bytes]:
            levels = (of.body.views(*of.layout.locate(task, at)) for at in of.layout.levels(task))
            views = (view for by_layer in levels for own in by_layer.values() for view in own)
            return [hashlib.sha256(view.tensor().numpy().tobytes()).digest() for view in views]

        return weights(net) == weights(self.net)

    def find_held_out(self, progress: Progress) -> None:
        """Reads the old tasks' digests and held-out parts. Those are scored, never trained on."""
        history = DataHistory(self.path, progress)
        for task in self.net.tasks:
            history.recover(task)
        if self.frozen_trunk:  # Then nothing that a leaving task learnt stays in the model.
            names = [*(task.name for task in self.staying), *self.exemplars]
            history.digests = history.digests.keeping(names)
        self.digests = history.digests
        for task in self.staying:
            try:
                self.held_out[task.name] = history.recorded(task)
            except DvnError as error:
                _log.info('Task "%s" cannot be scored again: %s', task.name, error)

    def identity(self) -> ParentRecord:
        """Where the old network came from, and a digest of its weights."""
        digest = hashlib.sha256()
        for _, weight in self.net.parts():
            digest.update(weight.numpy().tobytes())
        return ParentRecord(path=self.path, fingerprint=digest.hexdigest())

    def inherited_data(self) -> dict[str, DataRecord]:
        """The old tasks' entries for the new run's record."""
        entries = {task.name: self.data_record(task.name) for task in self.staying}
        return {name: msgspec.structs.replace(e, trained=False) for name, e in entries.items()}

    def retention(
        self,
        scorer: Scorer,
        scored: Sequence[Predictions],
        carried: Findings,
        new_images: Split | None,
        progress: Progress,
    ) -> list[Retention]:
        """Each old (task, level) before and after, or else how often old and new agree."""
        old_scorer, rows = Scorer(self.net, scorer.strategy), []
        for task in self.staying:
            number, new_number = (net.layout.locate(task.name)[0] for net in (self.net, scorer.net))
            if after := [a for a in scored if a.task.name == task.name and len(a.images)]:
                scores = old_scorer.rows(number, after[0].images, progress=progress)
                before = {row["level"]: row for row in scores}
                facts = [task.target.change(before.get(a.level), a.scores()) for a in after]
            elif kept := [row.as_row() for row in carried.results if row.task == task.name]:
                facts = [task.target.change(row, row) for row in kept]
            elif new_images is None:
                continue
            else:

                def take(at: np.ndarray, shape: Any = task.image_shape) -> Any:
                    return resize_images(new_images.take(at), shape)

                was, now = (
                    each.decisions(at, len(new_images), take, progress)
                    for each, at in ((old_scorer, number), (scorer, new_number))
                )
                # A level that the task has gained is held to its old top level.
                facts = [
                    {
                        "agreement": float(
                            task.target.agrees(ours.predicted, theirs.predicted).mean()
                        )
                    }
                    for ours, theirs in zip(now, [*was, *[was[-1]] * len(now)], strict=False)
                ]
            rows += [Retention(task=task.name, level=n, **fact) for n, fact in enumerate(facts, 1)]
        return rows
