"""Decodes a large JPEG at 1/2, 1/4 or 1/8 of its size, for prediction.

Training decodes whole: its pixels are cached, and a stopped run checks that they have not changed.
"""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from dvn_tf.images.pixels import Shape, decode, fit_image, is_sideways, placement
from dvn_tf.spec.preprocessing import InputSpec

Extent = tuple[float, float]

# Both sides keep this much, so that the same filter as in training does the last of the shrinking.
_LEAST_SIDE = 512
_LEAST_FACTOR = 3


def draft(image: Image.Image, shapes: Sequence[Shape]) -> Extent | None:
    """Has a large JPEG that is not yet loaded decode small, and gives the picture's size there.

    That size has fractions, since the last row and column may be partly padding.
    """
    if image.format not in ("JPEG", "MPO"):
        return None
    whole, side = image.size, max(_LEAST_SIDE, _LEAST_FACTOR * max(max(s[:2]) for s in shapes))
    drafted = image.draft(None, (side, side))
    return drafted[1][2:] if drafted and image.size != whole else None


def fit_draft(image: Image.Image, extent: Extent, spec: InputSpec) -> np.ndarray:
    """What `fit_image` makes of the whole picture, from its draft."""
    shape, preprocessing = spec
    target = (shape[0], shape[1]) if is_sideways(image) else (shape[1], shape[0])
    size, box = placement(extent, target, preprocessing.resize)
    small = image.resize(size, Image.Resampling.BILINEAR, box)
    return fit_image(decode(small, preprocessing), shape, preprocessing.resize)
