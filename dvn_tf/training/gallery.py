"""The report's photos, as the model saw them. The run keeps them, so a report needs no data."""

import base64
import io

import numpy as np
from PIL import Image

from dvn_tf.data import Split
from dvn_tf.evaluation.predictions import Predictions, Row

MAX_FOR_A_TASK = 18
MAX_IN_ALL = 72  # A photo adds up to 25 kB to the page.
SIDE = 160


def mistakes(predictions: Predictions, tasks: int) -> list[Row]:
    """The most confident mistakes of one of `tasks` tasks, each with a small `jpeg` in base64."""
    shown = predictions.wrong()[: _share(tasks)]
    rows = zip(shown, predictions.mistakes(), strict=False)
    return [row | {"jpeg": _jpeg(predictions.images, at)} for at, row in rows]


def samples(predictions: Predictions, tasks: int) -> list[Row]:
    """A few of the task's images, from different classes where it has them."""
    task, images = predictions.task, predictions.images
    order, count = np.argsort(images.strata, kind="stable"), min(_share(tasks) // 3, len(images))
    shown = order[((np.arange(count) + 0.5) * len(images) / max(count, 1)).astype(int)]
    return [
        {
            "task": task.name,
            "label": task.target.in_words(images.labels[at]),
            "jpeg": _jpeg(images, at),
        }
        for at in shown
    ]


def _share(tasks: int) -> int:
    return min(MAX_FOR_A_TASK, MAX_IN_ALL // tasks)


def _jpeg(images: Split, at: int) -> str:
    (pixels,) = images.take([at])
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    image.thumbnail((SIDE, SIDE))
    file = io.BytesIO()
    image.save(file, "JPEG", quality=80)
    return base64.b64encode(file.getvalue()).decode()
