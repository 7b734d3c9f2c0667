"""All that the report needs of one run folder."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from dvn_tf.runtime.footprint import Footprint, estimate_footprint
from dvn_tf.runtime.planner import frontier
from dvn_tf.spec.architecture import BYTES_PER_WEIGHT, Architecture
from dvn_tf.storage import runs
from dvn_tf.storage.records import RunRecord

Row = dict[str, Any]
Cells = list[list[Any]]
_RESULTS = ("low", "high", "examples", "seen", "top5_accuracy")
_RETENTION = ("before", "before_low", "before_high", "agreement")


class Plan(NamedTuple):
    """Its least `budget` of float32 weights, its one `int8` file, and each task's level in it."""

    budget: int
    int8: Footprint | None
    rows: list[Row]


@dataclass(frozen=True)
class RunFiles:
    """A run, finished or not.

    `confusion` and `log_odds` are by (task, level), as the task's target gave them.
    """

    record: RunRecord
    architecture: Architecture
    confusion: dict[tuple[str, int], Cells]
    log_odds: dict[tuple[str, int], Cells]
    label: str = ""
    metrics: Sequence[Row] = ()
    mistakes: Sequence[Row] = ()
    samples: Sequence[Row] = ()
    suggestions: Sequence[Row] = ()

    @classmethod
    def of(cls, record: RunRecord, confusion: Sequence[Row], **rest: Any) -> Self:
        """From the record and the rows of `confusion.json`."""
        cells = {(row["task"], row["level"]): row["confusion"] for row in confusion}
        log_odds = {(row["task"], row["level"]): row.get("log_odds", []) for row in confusion}
        return cls(record, Architecture.from_json(record.architecture), cells, log_odds, **rest)

    @classmethod
    def read(cls, path: Path, label: str) -> Self:
        """Reads the folder."""
        record = runs.read_record(path)
        confusion, mistakes, samples = (
            runs.read_rows(path, name) if record.finished else []
            for name in (runs.CONFUSION, runs.MISTAKES, runs.SAMPLES)
        )
        metrics = runs.read_metrics(path)
        suggestions = runs.read_rows(path, runs.SUGGESTIONS) if record.finished else []
        shown = {"mistakes": mistakes, "samples": samples, "suggestions": suggestions}
        return cls.of(record, confusion, label=label, metrics=metrics, **shown)

    @property
    def method(self) -> str:
        """The method's name, with `keep` where that is not the paper's."""
        settings = self.record.settings
        return settings.method + (", exact" if settings.keep == "exact" else "")

    @property
    def settings(self) -> Row:
        """The run's settings. One that only fitted heads on a frozen trunk followed no recipe."""
        settings = self.record.settings
        took_steps = settings.epochs or self.record.tuning
        return settings.as_row() | {"recipe": settings.recipe if took_steps else None}

    @property
    def stored_bytes(self) -> int:
        """The weights of all tasks and levels, each counted once."""
        return BYTES_PER_WEIGHT * self.architecture.stored_parameters()

    @property
    def has_one_input(self) -> bool:
        """Whether all tasks take the same pixels, so that one file can hold them."""
        tasks = self.architecture.tasks
        return len({(task.image_shape, task.preprocessing.resize) for task in tasks}) == 1

    @functools.cached_property
    def rows(self) -> list[Row]:
        """Each (task, level)'s cost and results. What was not measured is None.

        `score` is the value of its target's metric. `int8` is the `Footprint` of the level's file.
        """
        return [
            dict.fromkeys(_RESULTS + _RETENTION)
            | row
            | {"score": row.get(self.architecture.task(row["task"]).target.metric)}
            | {"int8": estimate_footprint(self.architecture, {row["task"]: row["level"]})}
            for row in self.record.rows()
        ]

    def row(self, task: str, level: int) -> Row:
        """One of `rows`."""
        return next(row for row in self.rows if (row["task"], row["level"]) == (task, level))

    def scored(self, task: str) -> list[Row]:
        """The rows of a task's levels that have a score."""
        return [row for row in self.rows if row["task"] == task and row["score"] is not None]

    def old_tasks(self) -> list[Row]:
        """The rows of the tasks that `extend` started from."""
        old = {row.task for row in self.record.retention}
        return [row for row in self.rows if row["task"] in old]

    def plans(self) -> list[Plan]:
        """The best plans, from the least budget upwards."""
        known = self.record.merits()
        return [
            Plan(
                budget,
                estimate_footprint(self.architecture, levels) if self.has_one_input else None,
                [self.row(*pair) for pair in levels.items()],
            )
            for budget, levels in frontier(self.architecture, known)
        ]

    def curve(self, task: str, level: int, key: str) -> list[tuple[int, float]]:
        """One measure of a (task, level), by epoch."""
        return [
            (line["epoch"], row[key])
            for line in self.metrics
            for row in line["levels"]
            if (row["task"], row["level"]) == (task, level) and key in row
        ]
