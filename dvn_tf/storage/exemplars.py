"""The features of some photos of each class, from which a class can be added without the photos.

They lie in a run folder's `exemplars/TASK.npz`. No model, bundle or export holds them.
"""

import shutil
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.storage import files
from dvn_tf.storage.formats import EXEMPLARS_FORMAT, check_version

FOLDER = "exemplars"
_PARTS = ("train", "held_out")
_COLUMNS = ("labels", "digests", "groups")


@dataclass(frozen=True)
class FeatureRows:
    """For each level, float16 features [rows, n]. The other columns are as in a `Split`."""

    levels: Sequence[np.ndarray]
    labels: np.ndarray
    digests: np.ndarray
    groups: np.ndarray

    def select(self, rows: np.ndarray) -> Self:
        """The rows at these positions."""
        columns = {name: getattr(self, name)[rows] for name in _COLUMNS}
        return replace(self, levels=[features[rows] for features in self.levels], **columns)

    def __add__(self, other: Self) -> Self:
        """The rows of both, with their groups kept apart."""
        other = replace(other, groups=other.groups + self.groups.max(initial=-1) + 1)
        columns = {n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in _COLUMNS}
        levels = list(map(np.concatenate, zip(self.levels, other.levels, strict=True)))
        return replace(self, levels=levels, **columns)


@dataclass(frozen=True)
class Exemplars:
    """What a task keeps of its training and its held-out photos.

    `logit_scales` has, for each level, the factor that its head got after cross-validation. It is 1
    unless the level was tuned by a run that did not record which photos it was tuned on.
    `unknown` is the share of its own photos that the task may turn away.
    """

    train: FeatureRows
    held_out: FeatureRows
    logit_scales: Sequence[float]
    unknown: float

    def write(self, run_dir: Path, task: str) -> None:
        """Levels share most of their features, so each distinct column is stored once."""
        arrays = {"logit_scales": np.array(self.logit_scales), "unknown": np.array(self.unknown)}
        for part in _PARTS:
            rows: FeatureRows = getattr(self, part)
            arrays |= {f"{part}_{name}": getattr(rows, name) for name in _COLUMNS}
        table = np.vstack([np.hstack(getattr(self, part).levels) for part in _PARTS])
        arrays["widths"] = np.array([features.shape[1] for features in self.train.levels])
        distinct: dict[bytes, int] = {}
        columns = np.array(
            [distinct.setdefault(c.tobytes(), len(distinct)) for c in table.T.copy()]
        )
        arrays["columns"] = columns.astype(np.int32)
        arrays["features"] = table[:, np.unique(columns, return_index=True)[1]]
        with files.replacing(_path(run_dir, task, make_folder=True)) as partial:
            np.savez(partial, allow_pickle=False, format_version=EXEMPLARS_FORMAT, **arrays)

    @classmethod
    def read(cls, run_dir: Path, task: str) -> Self | None:
        """A task's exemplars, if its run folder has them."""
        if not (path := _path(run_dir, task)).is_file():
            return None
        try:
            with np.load(path) as stored:
                check_version(path, int(stored["format_version"]), EXEMPLARS_FORMAT)
                table = stored["features"][:, stored["columns"]]
                ends, parts = np.cumsum(stored["widths"])[:-1], []
                tables = np.split(table, [len(stored["train_labels"])])
                for part, features in zip(_PARTS, tables, strict=True):
                    columns = (stored[f"{part}_{name}"] for name in _COLUMNS)
                    parts.append(FeatureRows(np.split(features, ends, axis=1), *columns))
                return cls(parts[0], parts[1], stored["logit_scales"], float(stored["unknown"]))
        except DvnError:
            raise
        except (OSError, EOFError, zipfile.BadZipFile, zlib.error, ValueError, KeyError) as error:
            raise DvnError(f"{path} is damaged or unreadable: {error}. Copy it again") from error


def copy_exemplars(old_run: Path, new_run: Path, task: str) -> None:
    """Takes a task's exemplars along to a run in which it is unchanged, if it has any."""
    if (source := _path(old_run, task)).is_file():
        with files.replacing(_path(new_run, task, make_folder=True)) as partial:
            shutil.copyfile(source, partial)


def _path(run_dir: Path, task: str, make_folder: bool = False) -> Path:
    if make_folder:
        with files.writing(run_dir / FOLDER):
            (run_dir / FOLDER).mkdir(exist_ok=True)
    return run_dir / FOLDER / f"{task}.npz"
