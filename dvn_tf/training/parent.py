"""The network that `extend` starts from, and how much of its skill the new one keeps."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dvn_tf.data import Split
from dvn_tf.errors import DvnError
from dvn_tf.network.loading import Model, as_network
from dvn_tf.network.objective import refit
from dvn_tf.spec.progress import Progress
from dvn_tf.storage import runs
from dvn_tf.training.scoring import Scorer
from dvn_tf.training.sources import recorded_data

_log = logging.getLogger(__name__)


class Parent:
    """An old network, with the held-out images of those of its tasks that are still at hand."""

    def __init__(self, model: Model) -> None:
        self.net = as_network(model)
        self.path = None if self.net is model else str(Path(model).expanduser().resolve())
        self.record = runs.find_record(model)
        self.held_out: dict[str, Split] = {}

    def is_around(self, path: Path) -> bool:
        """Whether a path lies in the old run's folder."""
        if not (self.path and self.record):
            return False
        model = Path(self.path)
        return path.resolve().is_relative_to(model if model.is_dir() else model.parent)

    def find_held_out(self, progress: Progress) -> None:
        """Reads the old tasks' held-out parts. They are scored, and never trained on."""
        for task in self.net.tasks:
            try:
                self.held_out[task.name] = recorded_data(self.record, task, progress).held_out
            except DvnError as error:
                _log.info('The accuracy of task "%s" cannot be measured: %s', task.name, error)

    def identity(self) -> dict[str, Any]:
        """Where the old network came from, and a digest of its weights."""
        digest = hashlib.sha256()
        for _, weight in self.net.parts():
            digest.update(weight.numpy().tobytes())
        return {"path": self.path, "fingerprint": digest.hexdigest()}

    def inherited_data(self) -> dict[str, Any]:
        """The old tasks' entries for the new run's record."""
        unknown = {"source": None, "fingerprint": None, "skipped": 0}
        known = self.record["data"] if self.record else {}
        return {t.name: known.get(t.name, unknown) | {"trained": False} for t in self.net.tasks}

    def retention(
        self,
        scorer: Scorer,
        results: Sequence[Mapping[str, Any]],
        new_images: Split,
        progress: Progress,
    ) -> list[dict[str, Any]]:
        """Each old (task, level) before and after, or else how often old and new agree."""
        old_scorer, rows = Scorer(self.net, scorer.cluster), []
        for number, task in enumerate(self.net.tasks, 1):
            if task.name in self.held_out:
                scores = old_scorer.rows(number, self.held_out[task.name], progress=progress)
                before = {row["level"]: row["accuracy"] for row in scores}
                after = {r["level"]: r["accuracy"] for r in results if r["task"] == task.name}
                facts = [{"before": before.get(level), "after": after[level]} for level in after]
            else:

                def take(at: np.ndarray, shape: Any = task.image_shape) -> Any:
                    return refit(new_images.take(at), shape)

                was, now = (
                    each.answers(number, len(new_images), take, progress)
                    for each in (old_scorer, scorer)
                )
                # A level that the task has gained is held to its old top level.
                facts = [
                    {"agreement": float(np.mean(answers == was[min(index, len(was) - 1)]))}
                    for index, answers in enumerate(now)
                ]
            rows += [{"task": task.name, "level": n, **fact} for n, fact in enumerate(facts, 1)]
        return rows
