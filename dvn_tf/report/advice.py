"""Which level of a task to ship."""

from dataclasses import dataclass

from dvn_tf.report.classes import images_by_class
from dvn_tf.report.reading import Row, RunFiles


@dataclass(frozen=True)
class Advice:
    """`ship` is the smallest level whose accuracy lies within the interval of the `best` one.

    `guessing` is the accuracy of always answering the commonest class, where that is known.
    """

    ship: Row
    best: Row
    guessing: float | None

    @property
    def beats_guessing(self) -> bool:
        """Whether the best level's whole interval lies above a constant answer's accuracy."""
        return self.guessing is None or self.best["low"] > self.guessing


def advise(run: RunFiles, task: str) -> Advice | None:
    """None for a task that was not scored."""
    levels = sorted(run.scored(task), key=lambda row: row["bytes"])
    if not levels:
        return None
    best = max(levels, key=lambda row: row["accuracy"])
    ship = next(row for row in levels if row["accuracy"] >= best["low"])
    images = images_by_class(run.confusion.get((task, best["level"]), []))
    return Advice(ship, best, max(images.values()) / images.total() if images else None)
