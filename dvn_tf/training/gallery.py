"""The report's photos, as the model saw them. The run keeps them, so a report needs no data."""

import base64
import io

import numpy as np
from PIL import Image

from dvn_tf.data import Split
from dvn_tf.evaluation.heatmaps import heatmaps
from dvn_tf.evaluation.predictions import Predictions, Row
from dvn_tf.images.overlays import on_photo, overlay
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.targets import MAX_UNKNOWN

MAX_FOR_A_TASK = 18
MAX_IN_ALL = 72  # A photo, or its heat map, adds up to 25 kB to the page.
SIDE = 160


def mistakes(predictions: Predictions, net: VirtualNetwork) -> list[Row]:
    """A task's most confident mistakes, each with a small `jpeg` and its `heatmap`, in base64."""
    images, shown = predictions.images, predictions.wrong()[: _share(len(net.tasks))]
    if not len(shown):
        return []
    heats = heatmaps(net, images.take(shown), predictions.task.name, predictions.level)
    rows = []
    for at, heat, row in zip(shown, heats, predictions.mistakes(), strict=False):
        photo = _thumbnail(images, at)
        looked = overlay(photo, on_photo(heat, photo.size, "stretch"))
        row["turned_away"] = bool(predictions.unknown[at] > MAX_UNKNOWN)
        rows.append(row | {"jpeg": _jpeg(photo), "heatmap": _jpeg(looked)})
    return rows


def samples(predictions: Predictions, tasks: int) -> list[Row]:
    """A few of the task's images, from different classes where it has them."""
    task, images = predictions.task, predictions.images
    order, count = np.argsort(images.strata, kind="stable"), min(_share(tasks) // 3, len(images))
    shown = order[((np.arange(count) + 0.5) * len(images) / max(count, 1)).astype(int)]
    return [
        {
            "task": task.name,
            "label": task.target.in_words(images.labels[at]),
            "jpeg": jpeg_of(images, at),
        }
        for at in shown
    ]


def jpeg_of(images: Split, at: int) -> str:
    """One image as a small JPEG, in base64."""
    return _jpeg(_thumbnail(images, at))


def _share(tasks: int) -> int:
    return min(MAX_FOR_A_TASK, MAX_IN_ALL // tasks)


def _thumbnail(images: Split, at: int) -> Image.Image:
    (pixels,) = images.take([at])
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    image.thumbnail((SIDE, SIDE))
    return image


def _jpeg(image: Image.Image) -> str:
    file = io.BytesIO()
    image.save(file, "JPEG", quality=80)
    return base64.b64encode(file.getvalue()).decode()
