"""The digests of a model's images. They lie inside its `.keras` file, and so travel with it."""

import io
import zipfile
import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.storage.formats import DIGESTS_FORMAT, check_version

MEMBER = "digests.npz"


@dataclass(frozen=True)
class Digests:
    """By task, the `Split.digests` of its training and its held-out images.

    Of a task that is not in `trained`, nothing is known. `tuned` has those of its training images
    that pretrained blocks were tuned on.
    """

    trained: Mapping[str, np.ndarray] = field(default_factory=dict)
    held_out: Mapping[str, np.ndarray] = field(default_factory=dict)
    tuned: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __or__(self, other: "Digests") -> "Digests":
        """Both. A task that is trained again has still seen its earlier images."""
        trained, tuned = _joined(self.trained, other.trained), _joined(self.tuned, other.tuned)
        return Digests(trained, {**self.held_out, **other.held_out}, tuned)

    def keeping(self, tasks: Collection[str]) -> "Digests":
        """For a model in which nothing is left of what the other tasks learnt."""
        trained, tuned = (
            {task: found for task, found in part.items() if task in tasks}
            for part in (self.trained, self.tuned)
        )
        return Digests(trained, self.held_out, tuned)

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
        parts: dict[str, dict[str, np.ndarray]] = {"trained": {}, "held_out": {}, "tuned": {}}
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


def _joined(old: Mapping[str, np.ndarray], new: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {**old, **{t: np.concatenate([old.get(t, each[:0]), each]) for t, each in new.items()}}


def among(digests: np.ndarray, *known: np.ndarray) -> np.ndarray:
    """Which images share either of their digests with a known image."""
    found = np.isin(digests, np.concatenate([digests[:0], *known]))
    return found[:, 0] | found[:, 1]
