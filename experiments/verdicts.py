"""The paper's claims, each judged from differences that are paired by seed."""

import math
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from experiments.rows import Row
from experiments.scenario import DVN
from experiments.scenarios import SCENARIOS

LITTLE = 2.3  # points: the most that one unit loses anywhere in the paper's tables
# Student's t for a two-sided 95% interval, by degrees of freedom. The last serves for more.
_T = (12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26)


class Verdict(NamedTuple):
    """A claim, its margin in points for each seed, and the least margin that bears it out."""

    claim: str
    margins: Sequence[float]
    least: float = 0.0

    @property
    def word(self) -> str:
        """Whether the margin's 95% interval lies wholly on one side."""
        count = len(self.margins)
        if count < 2:
            return "needs more seeds"
        spread = _T[min(count - 2, len(_T) - 1)] * statistics.stdev(self.margins) / math.sqrt(count)
        excess = statistics.mean(self.margins) - self.least
        if abs(excess) <= spread:
            return "within the noise"
        return "holds" if excess > 0 else "does not hold"


def _scores(rows: Sequence[Row], method: str, level: int | None) -> dict[int, float]:
    """By seed, the mean over all the tasks, at one level or at each task's top."""
    tasks, cells = {row["task"] for row in rows}, {}
    for row in sorted(rows, key=lambda row: row["level"]):
        if row["method"] == method and level in (None, row["level"]):
            cells[row["seed"], row["task"]] = 100 * row["accuracy"]
    whole = {seed for seed, _ in cells if all((seed, task) in cells for task in tasks)}
    return {seed: statistics.mean(cells[seed, task] for task in tasks) for seed in whole}


def verdicts(rows: Sequence[Row]) -> Iterator[Verdict]:
    """For the rows of one scenario and scale, each claim that they bear on."""
    levels = sorted({row["level"] for row in rows if row["method"] == DVN})
    known = {run.method for scenario in SCENARIOS.values() for run in scenario.runs}
    added = sorted({row["method"] for row in rows} - known)
    rivals = ("independent", "NestedNet", "PackNet⁺", "LwF", "Feature Extraction", *added)
    claims: list[tuple[str, int | None, str, int | None, float]] = [
        *((f"the top level beats {rival}", None, rival, None, 0) for rival in rivals),
        (f"the lowest level loses at most {LITTLE} points", 1, DVN, None, -LITTLE),
    ]
    for rival in ("single-task NestedNet", "one order"):
        claims += [(f"level {at} beats {rival}", at, rival, at, 0) for at in levels]
    for claim, level, rival, rival_level, least in claims:
        ours, theirs = _scores(rows, DVN, level), _scores(rows, rival, rival_level)
        if seeds := sorted(ours.keys() & theirs.keys()):
            yield Verdict(claim, [ours[seed] - theirs[seed] for seed in seeds], least)
