"""Distillation: a teacher labels a task's unlabelled photos, and its heads learn from them too."""

import json
import logging
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from msgspec.structs import replace as replace_fields

from dvn_tf.data import Data, Split, cache
from dvn_tf.data.unlabelled import Unlabelled, read_unlabelled
from dvn_tf.evaluation.cross_validation import Rows, fit_head
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.pretrained.linear_probe import SoftLabels
from dvn_tf.pretrained.teacher import Teacher, read_teacher
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.settings import DEFAULT_TEACHER, Settings
from dvn_tf.spec.targets import Target
from dvn_tf.storage import files, runs
from dvn_tf.storage.digests import Digests
from dvn_tf.storage.records import Row, TaughtLevel, TeachingResult
from dvn_tf.training.features import FeatureTable
from dvn_tf.training.phases.base import Outcome, PhaseExecutor, RunContext
from dvn_tf.training.phases.linear_probe import features_with_unlabelled, rows_per_image
from dvn_tf.training.sources import task_in_errors
from dvn_tf.training.teaching import candidates, review, table
from dvn_tf.training.teaching.labeller import Labeller
from dvn_tf.training.teaching.lesson import Lesson

_VERDICTS = {
    True: "Teaching lowers its loss, and is kept.",
    False: "Teaching does not lower its loss, and is not used.",
}
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Taught:
    """What teaching one task has left: its record, the digests it learnt from, and report rows."""

    result: TeachingResult
    learnt: np.ndarray
    suggestions: Sequence[Row] = ()


@dataclass(frozen=True)
class Teaching(PhaseExecutor):
    """Follows the linear probe, and replaces each head that cross-validation finds it improves.

    The detectors of unrelated photos stay as the labelled photos made them. A stopped run finds
    the teacher's features in the cache, and fits the heads again.
    """

    teacher: Teacher
    unlabelled: Mapping[str, Unlabelled]
    held_out: Sequence[candidates.HeldOut]

    @classmethod
    def of(
        cls, settings: Settings, data: Mapping[str, Data], old: Sequence[Split], progress: Progress
    ) -> Self:
        """Reads the teacher and the photos. `old` are the held-out images of a parent's tasks."""
        teacher, unlabelled = read_teacher(settings.teacher or DEFAULT_TEACHER), {}
        for name in (name for name, each in data.items() if each.unlabelled):
            with task_in_errors(name):
                unlabelled[name] = read_unlabelled(data[name], settings.skip_unreadable, progress)
        return cls(teacher, unlabelled, candidates.held_out_parts(data, old, progress))

    def run(self, net: VirtualNetwork, context: RunContext) -> Outcome:
        folder = context.run_dir / runs.PENDING
        if context.cluster.is_chief:
            shutil.rmtree(folder, ignore_errors=True)
        found = {name: self._teach(net, name, context) for name in self.unlabelled}
        taught = [each for _, each in found.values() if each]
        if context.cluster.is_chief:
            with files.writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
            rows = [row for each in taught for row in each.suggestions]
            files.write_text(folder / runs.SUGGESTIONS, json.dumps(rows))
        return Outcome(
            net,
            teaching=[each.result for each in taught],
            learnt=Digests({each.result.task: each.learnt for each in taught}),
            lessons={name: lesson for name, (lesson, _) in found.items() if any(lesson.helps)},
        )

    def in_words(self) -> str:
        return f"teaching by {self.teacher.source} for {', '.join(self.unlabelled)}"

    def recorded_settings(self) -> dict[str, Any]:
        photos = [(name, each.images.digests.tobytes()) for name, each in self.unlabelled.items()]
        return {"teacher": self.teacher.source, "unlabelled": cache.digest(photos)[:12]}

    def _teach(
        self, net: VirtualNetwork, name: str, context: RunContext
    ) -> tuple[Lesson, _Taught | None]:
        """Every worker computes the trunk's features. Only the chief teaches, and has a result."""
        data, task = context.data[name], net.layout.locate(name)[0]
        chosen = candidates.choose_candidates(
            self.unlabelled[name].images, data, self.held_out, context.digests, context.progress
        )
        result = TeachingResult(
            task=name,
            teacher=self.teacher.record(),
            validated=None,
            photos=len(self.unlabelled[name].images),
            like_held_out=chosen.held_out,
            already_labelled=chosen.labelled,
        )
        lesson = Lesson(
            net.tasks[task - 1],
            self.teacher,
            data.train,
            chosen,
            context.settings.seed,
            context.progress,
            context.open_files,
        )
        if not len(chosen.images):
            _log_result(result, lesson.task.target)
            return lesson, _Taught(result, chosen.images.digests)

        def teach() -> _Taught:
            levels = _teach_levels(net, task, tables, lesson.labeller, context)
            return self._finish(result, chosen.images, lesson.labeller, levels, context)

        with features_with_unlabelled(net, task, data, chosen.images, context) as tables:
            taught = context.cluster.set_by_chief(net.body.head.weights, teach)
        kept = bytes(level.kept for level in taught.result.levels) if taught else b""
        lesson.helps = list(map(bool, context.cluster.from_chief(lambda: kept)))
        return lesson, taught

    def _finish(
        self,
        result: TeachingResult,
        images: Split,
        labeller: Labeller,
        levels: Sequence[TaughtLevel],
        context: RunContext,
    ) -> _Taught:
        """Completes the record, and writes the table."""
        name, data, found = result.task, context.data[result.task], review.Review.of(labeller)
        path = context.run_dir / runs.PENDING / runs.MODEL_LABELLED / f"{name}.csv"
        table.write_table(path, data, images, self.unlabelled[name].videos, found, labeller.target)
        result = replace_fields(
            result,
            validated=labeller.head(labeller.everything).validated,
            unrelated=len(images) - len(found.to_label),
            model_labelled=len(found.to_label),
            doubted=len(found.doubted),
            levels=tuple(levels),
        )
        _log_result(result, labeller.target)
        learnt = found.to_label if any(level.kept for level in levels) else found.to_label[:0]
        rows = review.suggestions(name, found, labeller, data.train, images, len(self.unlabelled))
        return _Taught(result, images.digests[learnt], rows)


def _teach_levels(
    net: VirtualNetwork,
    task: int,
    tables: Sequence[FeatureTable],
    labeller: Labeller,
    context: RunContext,
) -> list[TaughtLevel]:
    """Fits each level's head with and without the teacher, in the same folds, and keeps the better.

    The loss decides. On a few hundred photos, it is far less a matter of luck than the accuracy.
    """
    name, target, seed = net.tasks[task - 1].name, labeller.target, context.settings.seed
    copies = rows_per_image(context.data[name])
    rows, levels = Rows.of(context.data[name].train, copies, context.digests), []
    if not labeller.label(labeller.everything).train_mask.any():
        return []

    def teach(train_mask: np.ndarray) -> SoftLabels:
        return labeller.label(train_mask[::copies])

    for level, features in enumerate(tables, 1):
        context.progress(f"teaching {name}", level - 1, len(tables))
        alone = fit_head(features.first(len(rows.labels)), rows, target, seed)
        taught = fit_head(features, rows, target, seed, teach)
        if kept := taught.loss < alone.loss:
            net.body.head.assign(task, level, [taught.kernel, taught.bias])
        levels.append(
            TaughtLevel(level=level, kept=kept, alone=alone.validated, taught=taught.validated)
        )
    context.progress(f"teaching {name}", len(tables), len(tables))
    return levels


def _log_result(result: TeachingResult, target: Target) -> None:
    def score(value: float | None) -> str:
        return "unknown" if value is None else target.score_in_words(value)

    lines = [
        f"The teacher labelled {result.model_labelled:,} of the {result.photos:,} unlabelled "
        f'photos of task "{result.task}".',
        f"left out: {result.left_out_in_words() or 'nothing'}",
        f"cross-validated {target.metric}: the teacher {score(result.validated)}",
        *(
            f"level {each.level}: {score(each.alone)} alone and {score(each.taught)} taught. "
            + _VERDICTS[each.kept]
            for each in result.levels
        ),
    ]
    _log.info("%s", "\n  ".join(lines))
