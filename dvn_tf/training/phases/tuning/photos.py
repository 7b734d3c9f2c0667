"""One task's photos in tuning: those that the blocks learn from, and those that judge them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dvn_tf.data import Data, Split
from dvn_tf.evaluation.cross_validation import Head, Rows
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.pretrained.linear_probe import SoftLabels
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.digests import Digests
from dvn_tf.training.exemplars import Kept
from dvn_tf.training.phases.base import RunContext
from dvn_tf.training.phases.linear_probe import features_with_unlabelled, fit_levels, rows_per_image
from dvn_tf.training.phases.tuning.distillation import photos_to_distil

# Fewer photos, labelled or not, seldom gain enough for validation to tell it from luck.
MIN_IMAGES = 1000
# A seventh of a task's labelled photos validate, within these bounds. A small task gives half.
# Where a trunk has been tuned on nearly all of them before, all the others validate.
VALIDATION_PARTS, MIN_VALIDATION, MAX_VALIDATION = 7, 150, 2000


@dataclass(frozen=True)
class TuningPhotos:
    """A task whose labelled photos are few, and whose unlabelled ones are more, `distils`.

    `train` are then its unlabelled photos, and otherwise the labelled ones that are not `aside`
    to validate on.
    """

    task: Task
    data: Data
    train: Split
    aside: np.ndarray
    distils: bool

    @classmethod
    def of_all(cls, tasks: Sequence[Task], context: RunContext) -> dict[str, Self]:
        """Tasks may share their photos. None validates on a photo that another one trains on."""
        found, learnt = {}, context.digests
        for task in tasks:
            found[task.name] = cls._of(task, learnt, context)
            learnt |= Digests(tuned={task.name: found[task.name].train.digests})
        for name, each in found.items():
            is_new = ~Rows.of(each.data.train, 1, learnt).tuned_on
            found[name] = dataclasses.replace(each, aside=each.aside & is_new)
        return found

    @classmethod
    def _of(cls, task: Task, learnt: Digests, context: RunContext) -> Self:
        data, lesson = context.data[task.name], context.lessons.get(task.name)
        rows = Rows.of(data.train, 1, learnt)
        if lesson and len(data.train) < MIN_IMAGES:
            unlabelled = photos_to_distil(lesson, context)
            if len(unlabelled) > len(data.train):
                return cls(task, data, unlabelled, ~rows.tuned_on, distils=True)
        aside = _set_aside(rows, context.settings.seed)
        return cls(task, data, data.train.select(np.flatnonzero(~aside)), aside, distils=False)

    @property
    def rows(self) -> Rows:
        """The rows of the labelled photos' features."""
        copies = rows_per_image(self.data)
        return Rows.of(self.data.train, copies)._replace(tuned_on=np.repeat(~self.aside, copies))

    def in_words(self) -> str:
        """What the run says of them."""
        learnt = "the teacher's features of" if self.distils else "the labels of"
        return f"learns {learnt} {len(self.train):,} photos, and validates on {self.aside.sum():,}"

    def for_steps(self, watched: bool) -> Data:
        """If callbacks watch, the validation photos are held out for their scores."""
        validation = np.flatnonzero(self.aside & (watched and not self.distils))
        return dataclasses.replace(
            self.data, train=self.train, held_out=self.data.train.select(validation)
        )

    def fit_heads(
        self, net: VirtualNetwork, context: RunContext, *, final: bool
    ) -> tuple[list[Head], Kept | None]:
        """Fits the task's heads to the blocks as they are, and validates on the photos set aside.

        Only the `final` heads learn from those too. The blocks are trained to suit the others, and
        would learn the validation labels through them. Only the final ones come with exemplars.
        """
        task, rows, data = net.layout.locate(self.task.name)[0], self.rows, self.data
        levels, lesson = len(net.layout.levels(task)), context.lessons.get(self.task.name)
        unlabelled = lesson.unlabelled.images if lesson else data.train.select(np.arange(0))

        def teach(learns: np.ndarray) -> SoftLabels:
            assert lesson
            return lesson.labeller.label(learns[:: rows_per_image(data)])

        teachers = [teach if helps else None for helps in lesson.helps[-levels:]] if lesson else []
        learns = None if final or self.distils else rows.tuned_on
        with features_with_unlabelled(net, task, data, unlabelled, context) as tables:
            heads = fit_levels(net, task, tables, rows, context, teachers=teachers, learns=learns)
            if not final:
                return heads, None
            digests = np.repeat(data.train.digests, rows_per_image(data), axis=0)
            return heads, Kept.of(self.task.target, tables, rows, digests, [1.0] * levels)


def _set_aside(rows: Rows, seed: int) -> np.ndarray:
    """A stratified share of the photos, of those that no block has been tuned on yet."""
    count, new = len(rows.labels), ~rows.tuned_on
    wanted = np.clip(count / VALIDATION_PARTS, min(MIN_VALIDATION, count / 2), MAX_VALIDATION)
    parts = round(new.sum() / wanted)
    return new if parts < 2 else rows.folds(np.random.default_rng(seed), parts) == 0
