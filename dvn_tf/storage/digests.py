"""The digests of a model's images. They lie inside its `.keras` file, and so travel with it."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.storage.formats import DIGESTS_FORMAT, check_version

MEMBER = "digests.npz"


@dataclass(frozen=True)
class Digests:
    """By task, the `Split.digests` of its training and its held-out images.

    Of a task that is not in `trained`, nothing is known.
    """

    trained: Mapping[str, np.ndarray] = field(default_factory=dict)
    held_out: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __or__(self, other: "Digests") -> "Digests":
        """Both. A task that is trained again has still seen its earlier images."""
        trained = dict(self.trained)
        for task, new in other.trained.items():
            trained[task] = np.concatenate([trained.get(task, new[:0]), new])
        return Digests(trained, {**self.held_out, **other.held_out})

    def was_trained(self, digests: np.ndarray) -> np.ndarray:
        """Which of these images any task trained on. Tasks share their weights."""
        return among(digests, *self.trained.values())

    def was_held_out(self, digests: np.ndarray) -> np.ndarray:
        """Which of these images any task held out."""
        return among(digests, *self.held_out.values())

    def write(self, model: Path) -> None:
        """Adds them to a `.keras` file that has none."""
        arrays = {
            f"{part}:{task}": found
            for part, tasks in vars(self).items()
            for task, found in tasks.items()
        }
        content = io.BytesIO()
        np.savez(content, format_version=DIGESTS_FORMAT, **arrays)
        with zipfile.ZipFile(model, "a") as archive:
            archive.writestr(zipfile.ZipInfo(MEMBER), content.getvalue())

    @classmethod
    def read(cls, model: Path) -> "Digests":
        """Those in a `.keras` file, if it has any."""
        parts: dict[str, dict[str, np.ndarray]] = {"trained": {}, "held_out": {}}
        try:
            with zipfile.ZipFile(model) as archive:
                if MEMBER not in archive.namelist():
                    return cls()
                arrays = dict(np.load(io.BytesIO(archive.read(MEMBER))))
            check_version(f"{MEMBER} in {model}", int(arrays.pop("format_version")), DIGESTS_FORMAT)
            for key, found in arrays.items():
                part, task = key.split(":", 1)
                parts[part][task] = found
        except DvnError:
            raise
        except (OSError, zipfile.BadZipFile, zlib.error, ValueError, KeyError) as error:
            raise DvnError(f"{model} is damaged or unreadable: {error}. Copy it again") from error
        return cls(**parts)


def among(digests: np.ndarray, *known: np.ndarray) -> np.ndarray:
    """Which images share either of their digests with a known image."""
    found = np.isin(digests, np.concatenate([digests[:0], *known]))
    return found[:, 0] | found[:, 1]
