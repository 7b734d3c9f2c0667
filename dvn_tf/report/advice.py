"""Which level of a task to ship, if any."""

from dataclasses import dataclass

from dvn_tf.report.reading import Row, RunFiles
from dvn_tf.report.targets import view_of
from dvn_tf.report.targets.base import Guess, TaskView, WorstClass
from dvn_tf.spec.accuracy import interval

MIN_RECALL = 0.5


@dataclass(frozen=True)
class Advice:
    """The `chosen` level's row, and the row of the one that scores `best`.

    `worst` is the chosen level's worst class, if it has classes. `unbeaten` is an answer that
    ignores the image, if even the best level is not clearly better than that.
    """

    chosen: Row
    best: Row
    worst: WorstClass | None
    unbeaten: Guess | None
    is_clearly_behind: bool

    @property
    def level(self) -> int:
        """The level that the report describes."""
        return int(self.chosen["level"])

    @property
    def misses_a_class(self) -> bool:
        """Whether some class is missed more often than it is found."""
        return self.worst is not None and self.worst.recall < MIN_RECALL

    @property
    def ships(self) -> bool:
        """Whether the chosen level is fit to ship."""
        return not (self.unbeaten or self.misses_a_class)


def advise(run: RunFiles, task: str) -> Advice | None:
    """The smallest level that is not clearly worse than another, overall or in its worst class.

    None for a task that was not scored.
    """
    levels = sorted(run.scored(task), key=lambda row: row["int8"].bytes)
    view = view_of(run, task)
    if not levels:
        return None

    def value(row: Row) -> float:
        return view.standing(row).value

    best, safe = max(levels, key=value), _safe_levels(view, levels)
    least = view.standing(max(safe, key=value)).at_worst
    chosen = next(row for row in safe if value(row) >= least)
    guess, best_at_worst = view.guess(best["level"]), view.standing(best).at_worst
    unbeaten = guess if guess and best_at_worst <= guess.value else None
    if unbeaten:
        chosen = best
    worst = view.worst(chosen["level"])
    return Advice(chosen, best, worst, unbeaten, is_clearly_behind=value(chosen) < best_at_worst)


def _safe_levels(view: TaskView, levels: list[Row]) -> list[Row]:
    """Those whose worst class is not clearly worse than another level's."""
    worst = {row["level"]: found for row in levels if (found := view.worst(row["level"]))}
    if not worst:
        return levels
    safest = max(worst.values(), key=lambda each: each.recall)
    min_recall = interval(safest.recall, safest.examples)[0]
    if safest.recall >= MIN_RECALL:
        min_recall = max(min_recall, MIN_RECALL)
    return [row for row in levels if worst[row["level"]].recall >= min_recall]
