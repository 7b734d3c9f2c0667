"""Fills an export's staging folder, and runs what it wrote: each level, one file, or a bundle."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dvn_tf.export import metadata
from dvn_tf.export.calibration import calibration_images
from dvn_tf.export.checks import Checker, Row, Run
from dvn_tf.export.contents import Contents
from dvn_tf.export.converters import CONVERTERS
from dvn_tf.export.int8.quantizing import quantize
from dvn_tf.export.options import Options
from dvn_tf.export.together import check_output_names, write_within
from dvn_tf.runtime.footprint import Footprint
from dvn_tf.runtime.planner import Levels, Planner
from dvn_tf.spec import words

Pairs = Sequence[tuple[int, int]]
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """One checked request. Files are written in `stage`, and rows name their place in `folder`."""

    checker: Checker
    planner: Planner
    stage: Path
    folder: Path
    options: Options

    def each_level(self, pairs: Pairs, targets: Sequence[Path]) -> list[Row]:
        """A model for each (task, level)."""
        rows: list[Row] = []
        for pair, target in zip(pairs, targets, strict=True):
            self.checker.progress("exporting", len(rows), len(pairs))
            (self.stage / target).parent.mkdir(exist_ok=True)
            self._write([pair], self.stage / target)
            run = CONVERTERS[self.options.engine].open(self.stage / target)
            rows.append(self._row(pair, target, run))
        self.checker.progress("exporting", len(pairs), len(pairs))
        return rows

    def together(self, pairs: Pairs, target: Path) -> list[Row]:
        """One file, with the last of each task's levels, or the best that fit."""
        net, path = self.checker.net, self.stage / target

        def write(levels: Levels) -> Footprint:
            contents = self._write([net.layout.locate(*pair) for pair in levels.items()], path)
            if self.options.format != "micro":
                return Footprint(_size(path), 0)
            from dvn_tf.export.micro import write_c_files

            return write_c_files(contents, path)

        named = [(net.tasks[task - 1].name, level) for task, level in pairs]
        levels, used = write_within(self.planner, named, self.options, write)
        run = CONVERTERS[self.options.engine].open(path)
        ram = {"ram_bytes": used.ram_bytes} if used.ram_bytes else {}
        return [
            self._row(pair, target, run.of_task(net.tasks[pair[0] - 1]), **ram)
            for pair in map(net.layout.locate, levels, levels.values())
        ]

    def bundle(self, pairs: Pairs) -> list[Row]:
        """A bundle of these levels."""
        from dvn_tf.export.bundling import write_bundle

        rows = write_bundle(
            self._contents(pairs), self.checker, self.planner.accuracies, self.stage
        )
        _log.info("The bundle takes %s.", words.size(_size(self.stage)))
        return [
            {"task": r["task"], "level": r["level"], "path": str(self.folder)} | r for r in rows
        ]

    def _contents(self, pairs: Pairs) -> Contents:
        net, program = self.checker.net, None
        check_output_names([net.tasks[task - 1] for task, _ in pairs])
        if self.options.precision == "int8":
            images = {task: calibration_images(self.checker.data[task]) for task in dict(pairs)}
            from_rgb = self.options.format == "mediapipe"
            program = quantize(net.body, pairs, images, self.checker.progress, from_rgb)
        return Contents(net, pairs, self.options, program)

    def _write(self, pairs: Pairs, path: Path) -> Contents:
        contents = self._contents(pairs)
        CONVERTERS[self.options.engine].write(contents, path)
        metadata.attach(path, contents.record())
        return contents

    def _row(self, pair: tuple[int, int], target: Path, run: Run, **sizes: int) -> Row:
        return {
            "task": self.checker.net.tasks[pair[0] - 1].name,
            "level": pair[1],
            "path": str(self.folder / target),
            "bytes": _size(self.stage / target),
            **sizes,
            **self.checker.row(*pair, run),
        }


def _size(path: Path) -> int:
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
