"""An image file or array to pixels, the same way for training, evaluation and serving."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import IO

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from dvn_tf.errors import DvnError, import_extra
from dvn_tf.images import deep
from dvn_tf.images.colors import to_rgb
from dvn_tf.images.ranges import Values, pixel_scale, task_scale
from dvn_tf.spec.preprocessing import Preprocessing

Shape = tuple[int, int, int]
PathLike = str | os.PathLike[str]

MAX_PIXELS = 250_000_000
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "GIF", "TIFF", "AVIF", "PPM", "JPEG2000")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
_SIDEWAYS = (5, 6, 7, 8)


def read_image(path: PathLike, preprocessing: Preprocessing | None = None) -> np.ndarray:
    """Reads a file as upright, opaque uint8 sRGB at its own size.

    With a task's `preprocessing`, the range of values and the background are the task's.

    Examples:
        >>> read_image("photo.jpg").shape
        (3024, 4032, 3)
    """
    with opened(path) as image:
        return decode(image, preprocessing or Preprocessing())


def fit_image(pixels: np.ndarray, image_shape: Shape, resize: str = "stretch") -> np.ndarray:
    """Stretches, crops or pads uint8 pixels to the shape, and sets the channels."""
    height, width, channels = image_shape
    if channels not in (1, 3) or min(height, width) < 1:
        raise DvnError(f"image_shape must be (height, width, 1 or 3); got {image_shape}")
    if pixels.dtype != np.uint8 or pixels.ndim < 2 or pixels.shape[2:] not in ((), (1,), (3,)):
        raise DvnError(f"an image must be uint8, grey or RGB; got {pixels.dtype} {pixels.shape}")
    if pixels.shape in ((height, width, channels), (height, width) if channels == 1 else None):
        return pixels.reshape(image_shape)
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)
    size, box = placement(image.size, (width, height), resize)
    image = image.resize(size, Image.Resampling.BILINEAR, box)
    if size != (width, height):
        image, photo = Image.new(image.mode, (width, height)), image
        image.paste(photo, (round((width - size[0]) / 2), round((height - size[1]) / 2)))
    return np.array(image.convert("L" if channels == 1 else "RGB")).reshape(image_shape)


def placement(
    photo: tuple[float, float], target: tuple[int, int], resize: str
) -> tuple[tuple[int, int], tuple[float, float, float, float]]:
    """The (width, height) that a photo is resized to, and the box of it that is used."""
    (width, height), whole = photo, (0, 0, *photo)
    if resize == "stretch":
        return target, whole
    if resize == "pad":
        scale = min(target[0] / width, target[1] / height)
        return (max(1, round(width * scale)), max(1, round(height * scale))), whole
    if resize != "crop":
        raise DvnError(f"resize must be stretch, crop or pad; got {resize!r}")
    ratio = target[0] / target[1]
    if width / height > ratio:
        width = ratio * height
    elif width / height < ratio:
        height = width / ratio
    left, top = max(0, photo[0] - width) / 2, max(0, photo[1] - height) / 2
    return target, (left, top, left + width, top + height)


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
            head = file.read(32)
            if not head:
                raise DvnError("the file is empty")
            image = stack.enter_context(_open(file, head))
            yield image
    except MemoryError:
        raise
    except Exception as error:  # Decoders raise many types on damaged files.
        reason = str(error)
        if isinstance(error, UnidentifiedImageError):
            reason = "it is damaged, or is no JPEG, PNG, WebP, BMP, GIF, TIFF or HEIC"
        elif isinstance(error, Image.DecompressionBombError | Image.DecompressionBombWarning):
            reason = f"an image may have at most {_most_pixels():,} pixels; scale it down"
            if _most_pixels() < MAX_PIXELS:
                reason += ", or raise PIL.Image.MAX_IMAGE_PIXELS in your program"
        raise DvnError(f'cannot read "{name}": {reason}') from error


def decode(image: Image.Image, preprocessing: Preprocessing) -> np.ndarray:
    """The first frame of an open image, as upright uint8 RGB. Calling it again decodes nothing."""
    # Without a range, the upper 8 bits that Pillow keeps of 16-bit colour are all that is needed.
    has_range = preprocessing.white or preprocessing.float_white
    if deep.is_deep_colour(image) and (has_range or image.format is None):
        return np.array(to_rgb(_colour_in_8_bits(image, preprocessing), preprocessing))
    _scale_colour_key(image)
    image.load()
    with contextlib.suppress(Exception):  # Damaged EXIF does not spoil sound pixels.
        ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith(("I", "F")):  # Pillow would clip these, not scale them.
        image = _grey_in_8_bits(image, preprocessing)
    return np.array(to_rgb(image, preprocessing))


def is_sideways(image: Image.Image) -> bool:
    """Whether decoding will swap an open image's width and height. Only its header is read."""
    with contextlib.suppress(Exception):  # Damaged EXIF does not spoil sound pixels.
        # Pillow gives a TIFF's size upright already, and would decode a PNG to look for EXIF.
        if image.format != "TIFF" and (image.format != "PNG" or "exif" in image.info):
            return image.getexif().get(ExifTags.Base.Orientation) in _SIDEWAYS
    return False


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


def to_pixels(image: np.ndarray, scale: float, preprocessing: Preprocessing) -> np.ndarray:
    """One image array as uint8 [h, w, 1 or 3], given the factor that takes it to 0..255."""
    image = to_8_bits(channels_last(image), scale)
    if image.shape[2] == 4:
        return np.array(to_rgb(Image.fromarray(image), preprocessing))
    return image


def to_8_bits(values: np.ndarray, scale: float) -> np.ndarray:
    """Scales and clips any values but uint8, which are 8 bits already."""
    if values.dtype == np.uint8:
        return values
    return np.rint(values.astype(np.float32) * scale).clip(0, 255).astype(np.uint8)


def _file_in_8_bits(values: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
    seen = Values.of([values])
    scale = task_scale(seen, preprocessing, in_file=True)
    if scale is None:
        scale = 1 / 257 if values.dtype == np.uint16 else pixel_scale(seen, resized=False)
    return to_8_bits(values, scale)


def _grey_in_8_bits(image: Image.Image, preprocessing: Preprocessing) -> Image.Image:
    values = deep.deep_values(image)[..., 0]
    pixels = _file_in_8_bits(values, preprocessing)
    if getattr(image, "tag_v2", {}).get(ExifTags.Base.PhotometricInterpretation) == 0:
        pixels = 255 - pixels  # A TIFF in which white is zero.
    grey = Image.fromarray(pixels)
    if "transparency" in image.info:
        grey.putalpha(Image.fromarray(values != image.info["transparency"]))
    grey.info["icc_profile"] = image.info.get("icc_profile")
    return grey


def _colour_in_8_bits(image: Image.Image, preprocessing: Preprocessing) -> Image.Image:
    colour = Image.fromarray(_file_in_8_bits(deep.deep_values(image), preprocessing))
    colour.info["icc_profile"] = image.info.get("icc_profile")
    colour.getexif()[ExifTags.Base.Orientation] = deep.orientation(image)
    ImageOps.exif_transpose(colour, in_place=True)
    return colour


def _open(file: IO[bytes], head: bytes) -> Image.Image:
    try:
        image = Image.open(file, formats=_formats(_is_heic(head)))
    except UnidentifiedImageError:
        if stand_in := deep.open_deep_tiff(file, head, _most_pixels()):
            return stand_in
        raise
    if image.width * image.height > MAX_PIXELS:
        raise Image.DecompressionBombError
    deep.note_deep_colour(image, file, head)
    return image


def _most_pixels() -> int:
    """Our limit, or Pillow's if it is lower. That one is the host program's to set."""
    return min(MAX_PIXELS, int(2 * (Image.MAX_IMAGE_PIXELS or MAX_PIXELS)))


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
    return tuple(name for name in (("HEIF", "AVIF") if heic else _FORMATS) if name in Image.OPEN)
