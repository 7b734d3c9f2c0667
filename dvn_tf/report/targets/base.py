"""`TaskView`: what the report asks about a task, whatever its target is."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from dvn_tf.report.reading import Cells, Row, RunFiles
from dvn_tf.spec.tasks import Task


class WorstClass(NamedTuple):
    """The class or label with the lowest recall at one level."""

    name: str
    recall: float
    examples: int


class Standing(NamedTuple):
    """What levels are compared by, and the worse end of its 95% interval. More is better."""

    value: float
    at_worst: float


class Guess(NamedTuple):
    """The best answer that ignores the image. `value` compares with a `Standing`."""

    value: float
    in_words: str


@dataclass(frozen=True)
class TaskView:
    """One task of one run. A subclass for each target says what is particular to it."""

    run: RunFiles
    task: Task

    kind: ClassVar[str] = ""
    """The `Target.kind` that it shows."""
    template: ClassVar[str | None] = None
    """Its part of "What to fix". It gets `view` and `level`, and calls the macro `mistakes`."""
    is_share: ClassVar[bool] = True
    """Whether the score runs from 0 to 100%."""
    part: ClassVar[str] = "class"
    """What `worst` finds."""

    @property
    def measure(self) -> str:
        """The name of the target's metric, as it stands in a sentence."""
        return self.task.target.metric

    def cells(self, level: int) -> Cells:
        """What `Target.confusion` kept of a level's answers. Early releases kept nothing."""
        return self.run.confusion.get((self.task.name, level), [])

    def score(self, value: float) -> str:
        """A value of the metric, in words."""
        return self.task.target.score_in_words(value)

    def bounds(self, low: float, high: float) -> str:
        """An interval of the metric, in words, without a unit."""
        return "–".join(self.score(end).removesuffix("%") for end in (low, high))

    def interval(self, value: float | None, examples: int | None) -> tuple[float, ...]:
        """A score's 95% interval, if that follows from its count of images. Otherwise empty."""
        return ()

    def standing(self, row: Row) -> Standing:
        """How good the level of this row is."""
        return Standing(row["score"], row["low"])

    def worst(self, level: int) -> WorstClass | None:
        """None where the target has no classes, or the run has no counts of them."""
        return None

    def guess(self, level: int) -> Guess | None:
        """What a level must beat, on the images that scored it. None where that is not known."""
        return None

    def remark(self, level: int) -> str:
        """A sentence that helps to judge the level's score, on the first screen."""
        worst = self.worst(level)
        if worst is None or worst.recall == 1:
            return ""
        name = worst.name if len(worst.name) <= 24 else worst.name[:23] + "…"
        # The two marks keep a right-to-left name from reordering its neighbours.
        return f"Its worst {self.part}, \u2068{name}\u2069, has a recall of {worst.recall:.1%}."
