"""The values of files with more than 8 bits a channel.

Pillow keeps only the upper 8 bits of 16-bit colour, which are nearly black for a 12-bit camera,
and cannot open a TIFF of colour floats or of float64. imagecodecs decodes those.
"""

import contextlib
import functools
from collections.abc import Mapping
from types import ModuleType
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, TiffImagePlugin

from dvn_tf.errors import DvnError

_Tag = ExifTags.Base
_READER = "deep colour"  # The key in an image's `info` of the function that gives its values.
_ORIENTATION = "deep orientation"  # Pillow drops the tag when it turns its own pixels.
_TIFF_HEADS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_BLACK_IS_ZERO, _RGB, _SEPARATE_PLANES = 1, 2, 2


def is_deep(image: Image.Image) -> bool:
    """Whether an open image has more than 8 bits a channel."""
    return image.mode.startswith(("I", "F")) or is_deep_colour(image)


def is_deep_colour(image: Image.Image) -> bool:
    """Whether Pillow's own pixels of an open image lack some of its bits."""
    return _READER in image.info


def deep_values(image: Image.Image) -> np.ndarray:
    """A deep image's values as they are stored, [h, w, 1, 3 or 4], before any EXIF turn."""
    if is_deep_colour(image):
        return image.info[_READER]()
    values = np.asarray(image)[..., None]
    is_16_bit = image.mode.startswith("I;16") or (image.mode, image.format) == ("I", "PPM")
    return values.astype(np.uint16, copy=False) if is_16_bit else values


def orientation(image: Image.Image) -> int:
    """The EXIF orientation of the values of a deep colour image."""
    return image.info.get(_ORIENTATION, 1)


def note_deep_colour(image: Image.Image, file: IO[bytes], head: bytes) -> None:
    """Lets `deep_values` read a 16-bit colour PNG or TIFF, for as long as its file is open."""
    if image.format == "PNG" and image.mode in ("RGB", "RGBA") and head[24] == 16:
        image.info[_READER] = functools.cache(lambda: _png_values(file))
    elif isinstance(image, TiffImagePlugin.TiffImageFile) and _is_deep_rgb(image.tag_v2):
        image.info[_READER] = functools.cache(lambda: _tiff_values(file, image.tag_v2))
    if is_deep_colour(image) and (image.format == "TIFF" or "exif" in image.info):
        with contextlib.suppress(Exception):  # Damaged EXIF does not spoil sound pixels.
            image.info[_ORIENTATION] = image.getexif().get(_Tag.Orientation, 1)


def open_deep_tiff(file: IO[bytes], head: bytes, most_pixels: int) -> Image.Image | None:
    """A blank image that stands for a TIFF that Pillow cannot open; None for any other file."""
    if not head.startswith(_TIFF_HEADS):
        return None
    tags = TiffImagePlugin.ImageFileDirectory_v2(head[: 16 if b"+" in head[:4] else 8])
    file.seek(tags.next)
    tags.load(file)
    if _Tag.BitsPerSample not in tags:
        return None
    bands = tags.get(_Tag.SamplesPerPixel, 1)
    is_grey = (bands, tags.get(_Tag.PhotometricInterpretation)) == (1, _BLACK_IS_ZERO)
    if not (is_grey or _is_deep_rgb(tags)):
        raise DvnError(
            f"a TIFF must be grey, RGB or RGBA; got {bands} bands of "
            f"{np.max(tags[_Tag.BitsPerSample])}-bit integers or floats. Save the bands to use"
        )
    size = tags[_Tag.ImageWidth], tags[_Tag.ImageLength]
    if size[0] * size[1] > most_pixels:
        raise Image.DecompressionBombError
    image = Image.new({1: "L", 3: "RGB", 4: "RGBA"}[bands], size)
    image.info[_ORIENTATION] = image.getexif()[_Tag.Orientation] = tags.get(_Tag.Orientation, 1)
    image.info["icc_profile"] = tags.get(_Tag.InterColorProfile)
    image.info[_READER] = functools.cache(lambda: _tiff_values(file, tags))
    return image


def _is_deep_rgb(tags: Mapping[int, Any]) -> bool:
    """Three bands count as RGB whatever their tag says, since GIS tools often mark them grey."""
    bands, kind = tags.get(_Tag.SamplesPerPixel), tags.get(_Tag.PhotometricInterpretation)
    is_rgb = (bands, kind) in ((3, _BLACK_IS_ZERO), (3, _RGB), (4, _RGB))
    return is_rgb and int(np.max(tags.get(_Tag.BitsPerSample, 1))) > 8


def _png_values(file: IO[bytes]) -> np.ndarray:
    values = _codecs().png_decode(_content(file))
    return values[..., [0, 0, 0, 1]] if values.shape[2] == 2 else values


def _tiff_values(file: IO[bytes], tags: Mapping[int, Any]) -> np.ndarray:
    values = _codecs().tiff_decode(_content(file))
    if values.ndim == 2:
        return values[..., None].repeat(3, axis=2)
    in_planes = tags.get(_Tag.PlanarConfiguration) == _SEPARATE_PLANES
    return values.transpose(1, 2, 0) if in_planes else values


def _content(file: IO[bytes]) -> bytes:
    file.seek(0)
    return file.read()


def _codecs() -> ModuleType:
    try:
        import imagecodecs
    except ImportError as error:  # A device may have only what the runtime needs.
        raise DvnError(
            "colour in 16 bits or in floats needs imagecodecs; run: pip install imagecodecs"
        ) from error
    return imagecodecs
