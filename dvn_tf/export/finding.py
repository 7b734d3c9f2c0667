"""Finds the exported files that a MODEL argument names. This does not load TensorFlow."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from dvn_tf.export import metadata
from dvn_tf.export.placing import LABELS, TOGETHER
from dvn_tf.storage import runs
from dvn_tf.storage.exports import ExportRecord
from dvn_tf.storage.files import user_path

_FORMATS = {".tflite": "litert", ".onnx": "onnx", ".keras": "keras"}


class Export(NamedTuple):
    """One exported model.

    Attributes:
        path: The file, or the folder of a SavedModel.
        format: The key of `CONVERTERS` that opens it.
        level: The level in its name, if there is one.
        labels: The lists of classes that lie beside it, each in a folder named after its task.
        record: What it says of itself, if anything.
    """

    path: Path
    format: str
    level: int | None
    labels: list[Path]
    record: ExportRecord | None

    @property
    def together(self) -> bool:
        """Whether its name is that of a file with several tasks."""
        return self.path.stem == TOGETHER

    @property
    def tasks(self) -> list[str]:
        """The tasks that it holds. Without a record, those that it may hold."""
        if self.record:
            return [level.task for level in self.record.levels]
        return [labels.resolve().parent.name for labels in self.labels]


def find_exports(model: object) -> list[Export]:
    """The exports in an export's folder or in one task's folder, or the one that is named."""
    if not isinstance(model, str | os.PathLike):
        return []
    path = user_path(model)
    if named := _export(path):
        return [named]
    if not path.is_dir() or (path / runs.RECORD).exists():
        return []
    return exports_in(path)


def exports_in(folder: Path) -> list[Export]:
    """The exports in a folder, or in its folders for tasks."""
    lists = [*folder.glob(LABELS), *folder.glob(f"*/{LABELS}")]
    paths = [file for labels in lists for file in labels.parent.glob("level-*")]
    found = filter(None, map(_export, [*paths, *folder.glob(f"{TOGETHER}.*")]))
    return sorted(found, key=lambda one: (one.path.parent, one.level or 0, one.format))


def _export(path: Path) -> Export | None:
    if (path / "saved_model.pb").is_file():
        path, named, format = path, path.resolve().parent, "saved_model"
    elif (path / "1/saved_model.pb").is_file():
        path, named, format = path / "1", path.resolve(), "saved_model"
    elif path.is_file() and path.suffix in _FORMATS:
        named, format = path, _FORMATS[path.suffix]
    else:
        return None
    level, labels = re.fullmatch(r"level-([0-9]+)", named.stem), named.parent / LABELS
    record = metadata.read(path)
    # A whole network is a .keras file too.
    if format == "keras" and not (record or (level and labels.is_file())):
        return None
    lists = sorted(path.parent.glob(f"*/{LABELS}")) if path.stem == TOGETHER else []
    return Export(path, format, int(level[1]) if level else None, lists or [labels], record)
