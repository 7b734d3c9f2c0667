"""Photos in which a wrong turn, crop or filter shows, and Pillow's pixels for them."""

import functools

import numpy as np
from PIL import Image, ImageOps

RESIZES = ("stretch", "crop", "pad")
TWELVE_MEGAPIXELS = (4032, 3024)


@functools.cache
def picture(size, seed=0):
    """Patches of colour, under fine stripes that shrinking without smoothing would bring out."""
    patches = np.random.default_rng(seed).integers(40, 216, (5, 7, 3), np.uint8)
    pixels = np.array(Image.fromarray(patches).resize(size, Image.Resampling.NEAREST))
    pixels[:, ::3] += 39
    pixels[::5] -= 39
    return Image.fromarray(pixels)


def pillows_pixels(path, shape, resize):
    height, width, channels = shape
    with Image.open(path) as stored:
        photo = ImageOps.exif_transpose(stored).convert("RGB")
    fit = {"stretch": Image.Image.resize, "crop": ImageOps.fit, "pad": ImageOps.pad}[resize]
    photo = fit(photo, (width, height), Image.Resampling.BILINEAR)
    return np.asarray(photo.convert("L" if channels == 1 else "RGB"), int).reshape(shape)
