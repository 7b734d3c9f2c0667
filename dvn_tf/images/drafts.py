"""Decodes a large JPEG at 1/2, 1/4 or 1/8 of its size, for prediction.

Training decodes whole: its pixels are cached, and a stopped run checks that they have not changed.
"""

import contextlib
from collections.abc import Sequence

import numpy as np
from PIL import ExifTags, Image

from dvn_tf.images.pixels import Shape, decode, fit_image

Extent = tuple[float, float]

# Both sides keep this much, so that the same filter as in training does the last of the shrinking.
_LEAST_SIDE = 512
_LEAST_FACTOR = 3
_SIDEWAYS = (5, 6, 7, 8)


def draft(image: Image.Image, shapes: Sequence[Shape]) -> Extent | None:
    """Has a large JPEG that is not yet loaded decode small, and gives the picture's size there.

    That size has fractions, since the last row and column may be partly padding.
    """
    if image.format not in ("JPEG", "MPO"):
        return None
    whole, side = image.size, max(_LEAST_SIDE, _LEAST_FACTOR * max(max(s[:2]) for s in shapes))
    drafted = image.draft(None, (side, side))
    return drafted[1][2:] if drafted and image.size != whole else None


def fit_draft(image: Image.Image, extent: Extent, shape: Shape) -> np.ndarray:
    """What `fit_image` makes of the whole picture, from its draft."""
    height, width, _ = shape
    with contextlib.suppress(Exception):  # Damaged EXIF does not spoil sound pixels.
        if image.getexif().get(ExifTags.Base.Orientation) in _SIDEWAYS:
            height, width = width, height
    scale = min(extent[0] / width, extent[1] / height)
    left, top = max(0, extent[0] - scale * width) / 2, max(0, extent[1] - scale * height) / 2
    box = left, top, extent[0] - left, extent[1] - top
    return fit_image(decode(image.resize((width, height), Image.Resampling.BILINEAR, box)), shape)
