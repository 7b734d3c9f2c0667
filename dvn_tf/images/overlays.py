"""Takes a heat map from a model's input back to the photo, and draws it there."""

import numpy as np
from PIL import Image

from dvn_tf.images.pixels import placement

# From no evidence to the most: nothing, purple, red, orange and yellow, each with its opacity.
_RAMP = np.array(
    [
        (60, 10, 110, 0),
        (120, 30, 130, 90),
        (220, 50, 60, 140),
        (250, 150, 10, 160),
        (255, 250, 90, 175),
    ]
)
_DARKENING = 0.7


def on_photo(heat: np.ndarray, size: tuple[int, int], resize: str) -> np.ndarray:
    """A heat map of an input, for each pixel of the photo of `size` that was fitted to the input.

    What a crop cut off is NaN. The bars beside a padded photo are left out.
    """
    height, width = heat.shape
    fitted, box = placement(size, (width, height), resize)
    left, top = round((width - fitted[0]) / 2), round((height - fitted[1]) / 2)
    seen = Image.fromarray(heat[top : top + fitted[1], left : left + fitted[0]])
    (x0, y0), (x1, y1) = np.floor(box[:2]).astype(int), np.ceil(box[2:]).astype(int).clip(0, size)
    placed = np.full(size[::-1], np.nan, np.float32)
    placed[y0:y1, x0:x1] = seen.resize((x1 - x0, y1 - y0), Image.Resampling.BILINEAR)
    return placed


def peak(heat: np.ndarray) -> list[float] | None:
    """[x, y] of the hottest pixel's centre, as shares of the width and the height.

    None for a flat map, which a network gives if its last map has only one position.
    """
    if not np.nanmax(heat) > np.nanmin(heat):
        return None
    row, column = np.unravel_index(np.nanargmax(heat), heat.shape)
    height, width = heat.shape
    return [round(float(column + 0.5) / width, 4), round(float(row + 0.5) / height, 4)]


def overlay(photo: Image.Image, heat: np.ndarray) -> Image.Image:
    """The photo in grey, so that all colour is heat. Where the model did not see it, it is dark."""
    known = np.nan_to_num(heat).clip(min=0)
    strength = Image.fromarray(np.rint(255 * known / (known.max() or 1)).astype(np.uint8))
    stops = np.linspace(0, 255, len(_RAMP))
    palette = np.stack([np.interp(np.arange(256), stops, channel) for channel in _RAMP.T], axis=1)
    strength.putpalette(palette.astype(np.uint8).tobytes(), "RGBA")
    grey = np.asarray(photo.convert("L")) * np.where(np.isnan(heat), 0.2, _DARKENING)
    below = Image.fromarray(grey.astype(np.uint8)).convert("RGBA")
    return Image.alpha_composite(below, strength.convert("RGBA")).convert("RGB")
