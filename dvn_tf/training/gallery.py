"""The report's photos. The run folder keeps them, so that a report never needs the data."""

import base64
import contextlib
import io
from collections.abc import Sequence

from PIL import Image

from dvn_tf.errors import DvnError
from dvn_tf.evaluation.predictions import Predictions, Row
from dvn_tf.images.pixels import read_image

MAX_FOR_A_TASK = 18
MAX_IN_ALL = 72  # A photo adds up to 25 kB to the page.
SIDE = 160


def gallery(tasks: Sequence[Predictions]) -> list[Row]:
    """Each task's most confident mistakes, each with a small `jpeg` in base64."""
    most = min(MAX_FOR_A_TASK, MAX_IN_ALL // max(len(tasks), 1))
    rows = []
    for predictions in tasks:
        for at, row in zip(predictions.wrong()[:most], predictions.mistakes(), strict=False):
            pixels = predictions.images.take([at])[0]
            # A file shows more than the network's crop of it. An array has no file.
            with contextlib.suppress(DvnError):
                pixels = read_image(row["path"])
            image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
            image.thumbnail((SIDE, SIDE))
            file = io.BytesIO()
            image.save(file, "JPEG", quality=80)
            rows.append(row | {"jpeg": base64.b64encode(file.getvalue()).decode()})
    return rows
