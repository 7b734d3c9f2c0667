"""Missed cases against false alarms, as the threshold between two classes moves."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dvn_tf.report import charts
from dvn_tf.report.reading import Cells

COSTS = (2, 5, 20, 100)
MAX_POINTS = 400


class Choice(NamedTuple):
    """The mistakes if missing the case costs `ratio` false alarms. `option` says so to a source."""

    option: str
    ratio: float
    missed: int
    false_alarms: int
    is_current: bool


class TradeOff:
    """One level's two kinds of mistake, from the cells of `Target.log_odds`.

    The `case` is the class that costs more to miss, or else the rarer one. The stored log-odds
    include the run's own `costs`.
    """

    def __init__(self, names: tuple[str, ...], cells: Cells, costs: Mapping[str, float]) -> None:
        labels, self._log_odds, counts = np.array(cells, float).T
        images = [int(counts[labels == label].sum()) for label in (0, 1)]
        case = min((0, 1), key=lambda label: (-costs.get(names[label], 1), images[label]))
        self.case, self.other = names[case], names[1 - case]
        self.cases, self.others = images[case], images[1 - case]
        self._case, self._is_case, self._counts = case, labels == case, counts
        self._ratio = costs.get(self.case, 1) / costs.get(self.other, 1)

    def choices(self) -> list[Choice]:
        """The run's own cost and some others, from the most missed cases to the fewest."""
        found = []
        for ratio in sorted({self._ratio, 1, *COSTS, *(1 / cost for cost in COSTS)}):
            name, cost = (self.case, ratio) if ratio > 1 else (self.other, 1 / ratio)
            shift = math.log(ratio / self._ratio)
            mistakes = self._mistakes(-shift if self._case == 1 else shift)
            option = "" if ratio == 1 else f"cost={name}:{cost:g}"
            found.append(Choice(option, ratio, *mistakes, is_current=ratio == self._ratio))
        return found

    def chart(self) -> str:
        """The curve, with a point for each choice. It is cropped to where those lie."""
        choices, values = self.choices(), np.unique(self._log_odds)
        chosen = np.linspace(0, len(values) - 1, min(len(values), MAX_POINTS)).round().astype(int)
        marks = [self._shares(each.missed, each.false_alarms) for each in choices]
        curve = {self._shares(*self._mistakes(at)) for at in (-math.inf, *values[chosen])}
        now = [mark for mark, each in zip(marks, choices, strict=True) if each.is_current]
        right, top = (min(1.0, max(0.05, 1.15 * max(each))) for each in zip(*marks, strict=True))
        notes: dict[charts.Point, str] = {}
        for (x, y), each in zip(marks, choices, strict=True):
            # Of costs whose points nearly meet, only the least is named.
            is_clear = all(abs(x - a) > 0.1 * right or abs(y - b) > 0.08 * top for a, b in notes)
            if each.ratio > 1 and is_clear:
                notes[x, y] = f"×{each.ratio:g}"
        lines = [
            charts.Line(sorted(curve | set(marks), key=lambda p: (p[0], -p[1])), 0, "curve"),
            charts.Line(marks, 0, "marks", notes),
            charts.Line(now, 1, "marks"),
        ]
        return charts.chart(
            lines,
            charts.Axis("false alarms", "share", (-0.03 * right, 1.03 * right)),
            charts.Axis("missed cases", "share", (-0.03 * top, 1.03 * top)),
        )

    def _mistakes(self, threshold: float) -> tuple[int, int]:
        """Missed cases and false alarms, if the second class is the answer above these log-odds."""
        alarm = (self._log_odds > threshold) == (self._case == 1)
        missed, false_alarms = self._is_case & ~alarm, ~self._is_case & alarm
        return int(self._counts[missed].sum()), int(self._counts[false_alarms].sum())

    def _shares(self, missed: int, false_alarms: int) -> tuple[float, float]:
        return false_alarms / self.others, missed / self.cases
