"""The report of a task whose images have any number of labels."""

import statistics
from typing import NamedTuple

from dvn_tf.report.classes import CLASSES_IN_A_PAGE
from dvn_tf.report.targets.base import Guess, TaskView, WorstClass


class LabelCounts(NamedTuple):
    """The images that have a label, that were given it, and both."""

    name: str
    examples: int
    answered: int
    hits: int

    @property
    def recall(self) -> float | None:
        """None if no image has the label."""
        return self.hits / self.examples if self.examples else None

    @property
    def precision(self) -> float | None:
        """None if no image was given the label."""
        return self.hits / self.answered if self.answered else None


class SeveralLabelsView(TaskView):
    """Recall and precision for each label."""

    kind = "labels"
    template = "target-labels.html"
    part = "label"

    @property
    def measure(self) -> str:
        return "mean F1"

    def worst(self, level: int) -> WorstClass | None:
        found = [
            WorstClass(label.name, label.recall, label.examples)
            for label in self.counts(level)
            if label.recall is not None
        ]
        return min(found, key=lambda each: each.recall, default=None)

    def guess(self, level: int) -> Guess | None:
        """No constant answer has a higher F1 than giving each label that occurs to every image."""
        images = self.run.row(self.task.name, level)["examples"]
        present = [label.examples for label in self.counts(level) if label.examples]
        if not present:
            return None
        f1 = statistics.fmean(2 * count / (count + images) for count in present)
        return Guess(f1, f"giving every label to every image, which gets {f1:.1%}")

    def counts(self, level: int) -> list[LabelCounts]:
        """Every label, in the task's order."""
        return [LabelCounts(self.task.classes[at], *rest) for at, *rest in self.cells(level)]

    def weakest(self, level: int) -> list[LabelCounts]:
        """The labels that were present or given, from the lowest F1 up, as many as a page holds."""
        seen = [label for label in self.counts(level) if label.examples or label.answered]
        seen.sort(key=lambda label: label.hits / (label.examples + label.answered))
        return seen[: CLASSES_IN_A_PAGE // len(self.run.architecture.tasks)]
