"""Fills an export's staging folder, and runs what it wrote: each level, one file, or a bundle."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dvn_tf.export import metadata
from dvn_tf.export.checks import Checker, Row, Run
from dvn_tf.export.converters import CONVERTERS, open_litert, with_named_outputs, write_litert
from dvn_tf.export.quantizing import calibration_images
from dvn_tf.export.rounding import Int8
from dvn_tf.export.together import write_together, write_within
from dvn_tf.runtime.budgets import Budget
from dvn_tf.runtime.planner import Levels, Planner
from dvn_tf.spec import words
from dvn_tf.storage.exports import Precision

Pairs = Sequence[tuple[int, int]]
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """One checked request. Files are written in `stage`, and rows name their place in `folder`."""

    checker: Checker
    planner: Planner
    stage: Path
    folder: Path
    int8: Int8 | None

    def each_level(self, pairs: Pairs, targets: Sequence[Path]) -> list[Row]:
        """A model for each (task, level)."""
        rows: list[Row] = []
        for (task, level), target in zip(pairs, targets, strict=True):
            self.checker.progress("exporting", len(rows), len(pairs))
            run = self._write_level(task, level, self.stage / target)
            self._describe(self.stage / target, [(task, level)], together=False)
            rows.append(self._row(task, level, target, run))
        self.checker.progress("exporting", len(pairs), len(pairs))
        return rows

    def together(self, pairs: Pairs, budget: Budget | None, target: Path) -> list[Row]:
        """One file, with the last of each task's levels, or the best within a budget."""
        net, path = self.checker.net, self.stage / target
        levels = {net.tasks[task - 1].name: level for task, level in pairs}

        def write(levels: Levels) -> int:
            write_together(net, levels, path, self.int8)
            self._describe(
                path, [net.layout.locate(*pair) for pair in levels.items()], together=True
            )
            return _size(path)

        if budget is None:
            write(levels)
        else:
            levels = write_within(self.planner, list(levels), budget, self.int8, write)
        run = CONVERTERS[self.checker.format].open(path)
        return [
            self._row(
                *net.layout.locate(task, level), target, run.of_task(net.architecture.task(task))
            )
            for task, level in levels.items()
        ]

    def bundle(self, pairs: Pairs) -> list[Row]:
        """A bundle of these levels."""
        from dvn_tf.export.bundling import write_bundle

        rows = write_bundle(self.checker, pairs, self.planner.accuracies, self.stage, self.int8)
        _log.info("The bundle takes %s.", words.size(_size(self.stage)))
        return [
            {"task": r["task"], "level": r["level"], "path": str(self.folder)} | r for r in rows
        ]

    def _write_level(self, task: int, level: int, path: Path) -> Run:
        net, format = self.checker.net, self.checker.format
        path.parent.mkdir(exist_ok=True)
        if format == "mediapipe":
            from dvn_tf.export.mediapipe import write_mediapipe

            write_mediapipe(net.extract(task, level), net.tasks[task - 1], path, self.int8)
            run = open_litert(path)
            return lambda images: run(np.repeat(images, 3 // images.shape[3], axis=3))
        if (
            self.int8 and net.layout.cut.shares_activations
        ):  # Rounding their maps too costs far more accuracy.
            from dvn_tf.export import litert

            CONVERTERS[format].write(net, task, level, path)
            with litert.editing(path) as converted:
                litert.round_kernels(converted, self.int8)
        elif self.int8:
            write_litert(
                with_named_outputs(net, task, level),
                path,
                calibration_images(self.checker.data[task]),
            )
        else:
            CONVERTERS[format].write(net, task, level, path)
        return CONVERTERS[format].open(path)

    def _describe(self, path: Path, pairs: Pairs, together: bool) -> None:
        net, format = self.checker.net, self.checker.format
        precision: Precision = "int8" if self.int8 else "float32"
        metadata.attach(path, metadata.describe(net, pairs, format, precision, together))

    def _row(self, task: int, level: int, target: Path, run: Run) -> Row:
        return {
            "task": self.checker.net.tasks[task - 1].name,
            "level": level,
            "path": str(self.folder / target),
            "bytes": _size(self.stage / target),
            **self.checker.row(task, level, run),
        }


def _size(path: Path) -> int:
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
