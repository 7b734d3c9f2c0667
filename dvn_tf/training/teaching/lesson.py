"""A task's unlabelled photos with their teacher, as later phases get them."""

import functools
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from dvn_tf.data import Split
from dvn_tf.evaluation.cross_validation import Rows
from dvn_tf.pretrained.teacher import Teacher
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.tasks import Task
from dvn_tf.training.teaching.candidates import Candidates
from dvn_tf.training.teaching.feature_cache import teacher_features
from dvn_tf.training.teaching.labeller import Labeller


@dataclass
class Lesson:
    """`helps` says, for each of the task's levels, whether it gains from the teacher's labels.

    The teacher's features stay on the disk until `open_files` is closed.
    """

    task: Task
    teacher: Teacher
    labelled: Split
    unlabelled: Candidates
    seed: int
    progress: Progress
    open_files: ExitStack
    helps: Sequence[bool] = ()

    @functools.cached_property
    def labeller(self) -> Labeller:
        """Runs the teacher when it is first asked for, which only the chief does."""
        images, label = self.labelled + self.unlabelled.images, f"teacher on {self.task.name}"
        features = self.open_files.enter_context(
            teacher_features(self.teacher, images, label, self.progress)
        )
        rows, relatives = Rows.of(self.labelled), self.unlabelled.relatives
        return Labeller(features, rows, relatives, self.task.target, self.seed)
