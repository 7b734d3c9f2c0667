"""The folder of pictures that `predict(heatmaps=...)` writes."""

import io
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.images import overlays
from dvn_tf.images.files import HEATMAP_SUFFIX
from dvn_tf.images.reading import Picture
from dvn_tf.runtime.bundle import is_bundle
from dvn_tf.spec.tasks import Task
from dvn_tf.storage import files, runs

if TYPE_CHECKING:
    from dvn_tf.network.loading import Model

_MAX_NAME_BYTES = 100  # for the photo's name and for the task's; a file's name may have 255


class HeatmapFolder:
    """Draws where `net` looked. It only ever adds files to the folder."""

    def __init__(self, model: "Model", folder: runs.PathLike) -> None:
        if is_bundle(model):
            raise DvnError(
                "a bundle cannot give heat maps, since its graphs keep no maps and have no "
                "gradients; give the run folder or the .keras file that it was exported from"
            )
        if not isinstance(folder, str | os.PathLike) or not str(folder):
            raise DvnError(f"heatmaps must be the path of a folder; got {folder!r}")
        from dvn_tf.network.loading import as_network

        self.folder = files.user_path(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise DvnError(f'heatmaps must be a folder; "{folder}" is a file')
        self.net = as_network(model)
        self._copies: dict[str, int] = {}  # For each name that was taken, the last number tried.

    def draw(self, batch: Sequence[Picture], task: Task, level: int) -> list[dict[str, Any]]:
        """Writes a picture for each image, and returns the `heatmap` and `peak` of its row."""
        from dvn_tf.evaluation.heatmaps import heatmaps

        pixels, columns = np.stack([picture.pixels[task.input] for picture in batch]), []
        for picture, heat in zip(batch, heatmaps(self.net, pixels, task.name, level), strict=True):
            if not np.isfinite(heat).all():
                raise DvnError(f'task "{task.name}" gives NaN at level {level}; train it again')
            photo, content = picture.previews[task.input], io.BytesIO()
            heat = overlays.on_photo(heat, photo.size, task.preprocessing.resize)
            overlays.overlay(photo, heat).save(content, "JPEG", quality=90)
            path = self._add(_name(picture, task), content.getvalue())
            columns.append({"heatmap": str(path), "peak": overlays.peak(heat)})
        return columns

    def _add(self, name: str, content: bytes) -> Path:
        """Writes a new file, with a number after its name if that is taken."""
        with files.writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            for copy in itertools.count(self._copies.get(name, 0) + 1):
                path = self.folder / f"{name}{f'-{copy}' if copy > 1 else ''}{HEATMAP_SUFFIX}"
                try:
                    with path.open("xb") as file:
                        file.write(content)
                    break
                except FileExistsError:
                    self._copies[name] = copy
        return path


def _name(picture: Picture, task: Task) -> str:
    stem = Path(picture.path).stem.replace(":", "") if picture.path else f"image{picture.number}"
    parts = [part.encode(errors="ignore")[:_MAX_NAME_BYTES] for part in (stem, task.name)]
    frame = f"-frame{picture.moment['frame']:06}" if picture.moment else ""
    return b"-".join(parts).decode(errors="ignore").lstrip(".") + frame
