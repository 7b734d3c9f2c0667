"""Which level of a task to ship, if any."""

from dataclasses import dataclass
from typing import NamedTuple

from dvn_tf.report.classes import hits_by_class, images_by_class
from dvn_tf.report.reading import Row, RunFiles
from dvn_tf.spec.accuracy import interval

MIN_RECALL = 0.5


class WorstClass(NamedTuple):
    """The class with the lowest recall at one level."""

    name: str
    recall: float
    examples: int


@dataclass(frozen=True)
class Advice:
    """The `chosen` level's row, and the row of the most accurate one, which is `best`.

    `worst` is the chosen level's worst class. `guessing` is the accuracy of always answering the
    commonest class. Both are None for a run that stored no confusion matrix.
    """

    chosen: Row
    best: Row
    worst: WorstClass | None
    guessing: float | None

    @property
    def level(self) -> int:
        """The level that the report describes."""
        return int(self.chosen["level"])

    @property
    def beats_guessing(self) -> bool:
        """Whether the best level's whole interval lies above a constant answer's accuracy."""
        return self.guessing is None or self.best["low"] > self.guessing

    @property
    def misses_a_class(self) -> bool:
        """Whether some class is missed more often than it is found."""
        return self.worst is not None and self.worst.recall < MIN_RECALL


def advise(run: RunFiles, task: str) -> Advice | None:
    """The smallest level that is not clearly worse than another, overall or in its worst class.

    None for a task that was not scored.
    """
    levels = sorted(run.scored(task), key=lambda row: row["bytes"])
    if not levels:
        return None
    best = max(levels, key=lambda row: row["accuracy"])
    images = images_by_class(run.confusion.get((task, best["level"]), []))
    if not images:
        return Advice(next(r for r in levels if r["accuracy"] >= best["low"]), best, None, None)

    worst = {row["level"]: _worst_class(run, task, row["level"]) for row in levels}
    safest = max(worst.values(), key=lambda each: each.recall)
    min_recall = interval(safest.recall, safest.examples)[0]
    if safest.recall >= MIN_RECALL:
        min_recall = max(min_recall, MIN_RECALL)
    safe = [row for row in levels if worst[row["level"]].recall >= min_recall]
    min_accuracy = max(safe, key=lambda row: row["accuracy"])["low"]
    chosen = next(row for row in safe if row["accuracy"] >= min_accuracy)
    guessing = max(images.values()) / images.total()
    if best["low"] <= guessing:
        chosen = best
    return Advice(chosen, best, worst[chosen["level"]], guessing)


def _worst_class(run: RunFiles, task: str, level: int) -> WorstClass:
    cells = run.confusion[task, level]
    images, hits = images_by_class(cells), hits_by_class(cells)
    label = min(images, key=lambda label: hits[label] / images[label])
    name = run.architecture.task(task).target.in_words(label)
    return WorstClass(name, hits[label] / images[label], images[label])
