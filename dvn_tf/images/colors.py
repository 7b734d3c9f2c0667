"""Colour profiles and transparency: an 8-bit image to opaque sRGB."""

import functools
import io
from collections.abc import Collection
from typing import Any

import numpy as np
from PIL import Image

from dvn_tf.errors import DvnError
from dvn_tf.spec.preprocessing import Preprocessing

WHITE, BLACK, GREY = 255, 0, 128
_BACKGROUNDS = (WHITE, BLACK, GREY)  # in the order of preference
_LEAST_CONTRAST = 24
_LEAST_VISIBLE_SHARE = 0.05


def to_rgb(image: Image.Image, preprocessing: Preprocessing) -> Image.Image:
    """An image of any 8-bit mode as RGB. The given image is not changed."""
    profile = image.info.get("icc_profile") if preprocessing.color_profiles else None
    if not image.has_transparency_data:
        return _in_srgb(image, profile)
    rgba = image.convert("RGBA")
    if profile:
        alpha = rgba.getchannel("A")
        rgba = _in_srgb(rgba.convert("RGB"), profile).convert("RGBA")
        rgba.putalpha(alpha)
    background = preprocessing.background
    if preprocessing.check_alpha and image.mode == "RGBA" and _is_padded(rgba, background):
        return rgba.convert("RGB")
    if background is None:
        background = choose_background(hiding_backgrounds(rgba) or ())
    elif preprocessing.check_alpha and background in (hiding_backgrounds(rgba) or ()):
        raise DvnError(
            f"the image would be blank, as the task puts the grey level {background} behind "
            "transparent pixels, and the visible ones have that colour too. Draw it in the "
            "colours of the training images, or give it an opaque background"
        )
    behind = Image.new("RGBA", image.size, (background,) * 3)
    return Image.alpha_composite(behind, rgba).convert("RGB")


def hiding_backgrounds(rgba: Image.Image) -> set[int] | None:
    """The backgrounds on which an image would be blank; None if its alpha channel shows nothing."""
    alpha = rgba.getchannel("A")
    lowest, highest = alpha.getextrema()
    if lowest == 255 or highest == 0:
        return None
    visible = alpha.point([0] + [255] * 255)
    counts = np.reshape(rgba.histogram(visible), (4, 256))[:3]
    hiding = set()
    for background in _BACKGROUNDS:
        differs = np.abs(np.arange(256) - background) >= _LEAST_CONTRAST
        if counts[:, differs].sum(axis=1).max() < _LEAST_VISIBLE_SHARE * counts[0].sum():
            hiding.add(background)
    # A pale or dark photo with a few transparent pixels, as at its corners, is no drawing.
    is_drawing = np.dot(alpha.histogram(), range(256)) < 0.9 * 255 * alpha.width * alpha.height
    return hiding if is_drawing else set()


def choose_background(hiding: Collection[int]) -> int:
    """White, or else black or grey: the first that hides no image."""
    for background in _BACKGROUNDS:
        if background not in hiding:
            return background
    return WHITE  # Reading then names the images that it would hide.


def _is_padded(rgba: Image.Image, background: int | None) -> bool:
    """Whether the fourth channel is a camera's padding. Among drawings, an empty one is not."""
    if rgba.getchannel("A").getbbox():
        return False
    return background is None or rgba.getcolors(1) is None


def _in_srgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    if profile and (found := _transform(profile)):
        mode, transform = found
        # As in a browser, a profile for another kind of image is ignored.
        if mode == "RGB" or mode == image.mode or (mode == "L" and _is_grey(image)):
            return transform.apply(image.convert(mode))
    return image if image.mode == "RGB" else image.convert("RGB")


def _is_grey(image: Image.Image) -> bool:
    pixels = np.asarray(image.convert("RGB"))
    return bool((pixels == pixels[..., :1]).all())


@functools.lru_cache(maxsize=16)
def _transform(profile: bytes) -> tuple[str, Any] | None:
    """The mode that a profile describes, and its transform. None for sRGB or a damaged one."""
    from PIL import ImageCms

    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        mode = {"RGB": "RGB", "GRAY": "L", "CMYK": "CMYK"}[source.profile.xcolor_space.strip()]
        transform = ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), mode, "RGB")
    except (OSError, KeyError, ImageCms.PyCMSError):
        return None
    if mode == "RGB":
        # Most cameras embed sRGB itself, and their pixels need no work.
        steps = np.indices((6, 6, 6), np.uint8).reshape(3, 1, -1).T * np.uint8(51)
        converted = np.asarray(transform.apply(Image.fromarray(steps)), int)
        if np.abs(converted - steps).max() <= 1:
            return None
    return mode, transform
