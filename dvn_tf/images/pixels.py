"""An image file or array to pixels, the same way for training, evaluation and serving."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import IO

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from dvn_tf.errors import DvnError, import_extra
from dvn_tf.images.ranges import pixel_scale

Shape = tuple[int, int, int]
PathLike = str | os.PathLike[str]

MAX_PIXELS = 250_000_000
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "GIF", "TIFF", "AVIF", "PPM", "JPEG2000")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")


def read_image(path: PathLike) -> np.ndarray:
    """Reads a file as upright uint8 RGB at its own size, with transparency over white.

    Examples:
        >>> read_image("photo.jpg").shape
        (3024, 4032, 3)
    """
    with opened(path) as image:
        return decode(image)


def fit_image(pixels: np.ndarray, image_shape: Shape) -> np.ndarray:
    """Crops uint8 pixels centrally to the shape's proportions, resizes, and sets the channels."""
    height, width, channels = image_shape
    if channels not in (1, 3) or min(height, width) < 1:
        raise DvnError(f"image_shape must be (height, width, 1 or 3); got {image_shape}")
    if pixels.dtype != np.uint8 or pixels.ndim < 2 or pixels.shape[2:] not in ((), (1,), (3,)):
        raise DvnError(f"an image must be uint8, grey or RGB; got {pixels.dtype} {pixels.shape}")
    if pixels.shape in ((height, width, channels), (height, width) if channels == 1 else None):
        return pixels.reshape(image_shape)
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)
    image = ImageOps.fit(image, (width, height), Image.Resampling.BILINEAR)
    return np.array(image.convert("L" if channels == 1 else "RGB")).reshape(image_shape)


@contextlib.contextmanager
def opened(file: PathLike | IO[bytes], name: str = "") -> Iterator[Image.Image]:
    """Opens an image by its content. Any failure, in the block too, is a DvnError naming it."""
    try:
        with contextlib.ExitStack() as stack:
            if isinstance(file, str | os.PathLike):
                name = os.fspath(file)
                if not os.path.isfile(name):  # noqa: PTH113
                    raise DvnError("it is a folder" if os.path.isdir(name) else "no such file")  # noqa: PTH112
                file = stack.enter_context(open(name, "rb"))  # noqa: PTH123
            head = file.read(12)
            if not head:
                raise DvnError("the file is empty")
            image = stack.enter_context(Image.open(file, formats=_formats(_is_heic(head))))
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield image
    except MemoryError:
        raise
    except Exception as error:  # Decoders raise many types on damaged files.
        reason = str(error)
        if isinstance(error, UnidentifiedImageError):
            reason = "it is damaged, or is no JPEG, PNG, WebP, BMP, GIF, TIFF or HEIC"
        elif isinstance(error, Image.DecompressionBombError | Image.DecompressionBombWarning):
            reason = f"an image may have at most {MAX_PIXELS:,} pixels; scale it down"
        raise DvnError(f'cannot read "{name}": {reason}') from error


def decode(image: Image.Image) -> np.ndarray:
    """The first frame of an open image, as upright uint8 RGB."""
    _scale_colour_key(image)
    image.load()
    with contextlib.suppress(Exception):  # Damaged EXIF does not spoil sound pixels.
        ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith(("I", "F")):  # Pillow would clip these, not scale them.
        deep = np.asarray(image)
        is_16_bit = image.mode.startswith("I;16") or (image.mode, image.format) == ("I", "PPM")
        grey = to_pixels(deep, 1 / 257 if is_16_bit else pixel_scale([deep], resized=False))
        if getattr(image, "tag_v2", {}).get(ExifTags.Base.PhotometricInterpretation) == 0:
            grey = 255 - grey  # A TIFF in which white is zero.
        if "transparency" in image.info:
            grey[deep == image.info["transparency"]] = 255
        return grey.repeat(3, axis=2)
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return np.array(image if image.mode == "RGB" else image.convert("RGB"))


def channels_last(image: np.ndarray) -> np.ndarray:
    """A view [h, w, c] of one image that is [h, w], [h, w, c] or [c, h, w]."""
    if image.ndim == 2 and image.size:
        return image[..., None]
    if image.ndim == 3 and image.size:
        first, last = image.shape[0] in (1, 3), image.shape[2] in (1, 3, 4)
        if first and last:
            raise DvnError(f"cannot tell whether channels come first or last in {image.shape}")
        if first or last:
            return image if last else image.transpose(1, 2, 0)
    raise DvnError(
        "an image must be [height, width], or have 1 or 3 channels first or last; "
        f"got shape {image.shape}. Reshape it"
    )


def to_pixels(image: np.ndarray, scale: float) -> np.ndarray:
    """One image array as uint8 [h, w, 1 or 3], given its `pixel_scale`."""
    image = channels_last(image)
    if image.dtype != np.uint8:
        image = np.rint(image.astype(np.float32) * scale).clip(0, 255).astype(np.uint8)
    return decode(Image.fromarray(image)) if image.shape[2] == 4 else image


def _scale_colour_key(image: Image.Image) -> None:
    """Pillow scales a PNG's samples to 8 bits, but not its transparent colour."""
    key, tiles = image.info.get("transparency"), getattr(image, "tile", None)
    if image.format == "PNG" and key is not None and tiles:
        top = {"L;2": 3, "L;4": 15}.get(tiles[0][3])
        if top and key <= top:
            image.info["transparency"] = key * 255 // top
        elif tiles[0][3] == "RGB;16B":
            image.info["transparency"] = tuple(value >> 8 for value in key)


def _is_heic(head: bytes) -> bool:
    return head[4:8] == b"ftyp" and head[8:12] in _HEIC_BRANDS


@functools.cache
def _formats(heic: bool) -> tuple[str, ...]:
    """Readies Pillow, and lists what it may open: not EPS and the like, which run programs."""
    if heic:
        import_extra("pillow_heif", "heic", "A HEIC photo").register_heif_opener()
    Image.init()
    if Image.MAX_IMAGE_PIXELS is not None:  # Its default refuses a 200-megapixel phone's photos.
        Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)
    return tuple(name for name in (("HEIF", "AVIF") if heic else _FORMATS) if name in Image.OPEN)
