"""Finds the exported files that a MODEL argument names. This does not load TensorFlow."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from dvn_tf.export.placing import LABELS, TOGETHER
from dvn_tf.storage import runs
from dvn_tf.storage.files import user_path

_FORMATS = {".tflite": "litert", ".onnx": "onnx", ".keras": "keras"}


class Export(NamedTuple):
    """One exported model. `level` is None if its file was renamed, or holds several tasks."""

    path: Path
    format: str
    level: int | None
    labels: Path
    together: bool = False

    @property
    def task(self) -> str:
        """Exports lie in a folder named after their task."""
        return self.labels.resolve().parent.name


def find_exports(model: object) -> list[Export]:
    """The exports in an export's folder or in one task's folder, or the one that is named."""
    if not isinstance(model, str | os.PathLike):
        return []
    path = user_path(model)
    if named := _exports(path):
        return named
    if not path.is_dir() or (path / runs.RECORD).exists():
        return []
    lists = [*path.glob(LABELS), *path.glob(f"*/{LABELS}")]
    paths = [file for labels in lists for file in labels.parent.glob("level-*")]
    found = [one for file in (*paths, *path.glob(f"{TOGETHER}.*")) for one in _exports(file)]
    return sorted(found, key=lambda one: (one.task, one.level or 0, one.format))


def _exports(path: Path) -> list[Export]:
    """The file's one task, or for a file of several, every task whose labels lie beside it."""
    if (one := _export(path)) and path.stem == TOGETHER:
        lists = sorted(path.parent.glob(f"*/{LABELS}"))
        return [one._replace(labels=labels, together=True) for labels in lists] or [one]
    return [one] if one else []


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
    # A whole network is a .keras file too.
    if format == "keras" and not (level and labels.is_file()):
        return None
    return Export(path, format, int(level[1]) if level else None, labels)
