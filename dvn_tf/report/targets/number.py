"""The report of a task that predicts a number."""

import numpy as np

from dvn_tf.report import charts
from dvn_tf.report.reading import Row
from dvn_tf.report.targets.base import Guess, Standing, TaskView
from dvn_tf.spec.targets.number import TOLERANCE


class NumberView(TaskView):
    """Errors are in the number's own units, and are held against always answering the median."""

    kind = "number"
    template = "target-number.html"
    is_share = False

    @property
    def measure(self) -> str:
        return "mean error"

    def standing(self, row: Row) -> Standing:
        """One image gives no interval, so nothing is clearly better or worse."""
        return Standing(-row["score"], -np.inf if row["high"] is None else -row["high"])

    def guess(self, level: int) -> Guess | None:
        """No constant has a lower mean absolute error than the median."""
        true, _ = self._points(level)
        median = np.median(true)
        error = float(np.abs(true - median).mean())
        answer = self.task.target.in_words([median])
        words = f"always answering the median, {answer}, which is off by {self.score(error)}"
        return Guess(-error, words)

    def remark(self, level: int) -> str:
        guess = self.guess(level)
        standing = self.standing(self.run.row(self.task.name, level))
        if guess is None or standing.at_worst <= guess.value:
            return ""
        return f"It is better than {guess.in_words}."

    @property
    def tolerance(self) -> str:
        """An answer that is further off than this is listed as a mistake."""
        return self.score(TOLERANCE * self.task.target.scale)

    def ranges(self, level: int) -> list[Row]:
        """The error and the bias in each range of the true values."""
        true, predicted = self._points(level)
        return self.task.target.scores_by_class(true[:, None], predicted[:, None])

    def has_mistakes(self) -> bool:
        """Whether any answer was further off than the tolerance."""
        return any(row["task"] == self.task.name for row in self.run.mistakes)

    def chart(self, level: int) -> str:
        """Predicted against true, with the line on which they are equal."""
        points = [(true, predicted) for true, predicted in self.cells(level)]
        diagonal = [(end, end) for end in (min(map(min, points)), max(map(max, points)))]
        lines = [charts.Line(points, 0, "cloud"), charts.Line(diagonal, 1, "dashed")]
        return charts.chart(lines, charts.Axis("true"), charts.Axis("predicted"))

    def _points(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        true, predicted = np.array(self.cells(level), float).T
        return true, predicted
