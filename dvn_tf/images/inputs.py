"""Whatever a caller gives to be classified, as pixels, with one image in memory at a time."""

import functools
import io
import itertools
import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import Image

from dvn_tf.errors import DvnError
from dvn_tf.images.drafts import draft, fit_draft
from dvn_tf.images.pixels import (
    PathLike,
    Shape,
    channels_last,
    decode,
    fit_image,
    opened,
    to_pixels,
)
from dvn_tf.images.ranges import Values, pixel_scale, task_scale
from dvn_tf.spec.preprocessing import InputSpec, Preprocessing


@dataclass(frozen=True)
class Frame:
    """One image array, and a summary of the values of the batch that it came in."""

    array: np.ndarray
    batch: Values

    def pixels(self, preprocessing: Preprocessing) -> np.ndarray:
        return to_pixels(self.array, self.scale(preprocessing), preprocessing)

    def scale(self, preprocessing: Preprocessing) -> float:
        return task_scale(self.batch, preprocessing) or pixel_scale(self.batch, few=True)


# A file's path or content, a Pillow image, or an array.
Source = PathLike | bytes | Image.Image | Frame

_BATCH = 32
_PREVIEW_SIDES = (200, 1024)  # the least and the most for the longer side
_STRIP = 4  # An array this many times longer than the model's proportions may be no image.


def batches(images: object, specs: Sequence[InputSpec]) -> Iterator[dict[InputSpec, np.ndarray]]:
    """The images as uint8 batches [n, h, w, c], for each of the inputs."""
    pixels = (fitted(source, specs) for source in sources(images, specs))
    while batch := list(itertools.islice(pixels, _BATCH)):
        yield {spec: np.stack([each[spec] for each in batch]) for spec in batch[0]}


def sources(images: object, specs: Sequence[InputSpec]) -> Iterator[Source]:
    """Each image of one image, a batch, or any iterable of them, for models with these inputs."""
    shapes = [shape for shape, _ in specs]
    for item, alone in _items(images):
        for source in _sources_of(item, shapes, alone):
            if isinstance(source, Frame):  # A wrong range is the caller's mistake, not a bad file.
                for _, preprocessing in specs:
                    source.scale(preprocessing)
            yield source


def fitted(source: Source, specs: Sequence[InputSpec]) -> dict[InputSpec, np.ndarray]:
    """One image for each of the inputs, decoded once."""
    if isinstance(source, Frame):
        return _fit_each(source.pixels, specs)
    if isinstance(source, Image.Image):
        if not source.width or not source.height:
            raise DvnError(f"an image must have pixels; got a Pillow image of size {source.size}")
        try:
            return _fit_each(functools.partial(decode, source.copy()), specs)
        except Exception as error:  # Decoders raise many types on damaged files.
            raise DvnError(f"cannot read the Pillow image: {error}") from error
    file = io.BytesIO(source) if isinstance(source, bytes) else source
    with opened(file, "the bytes given") as image:
        if extent := draft(image, [shape for shape, _ in specs]):
            return {spec: fit_draft(image, extent, spec) for spec in set(specs)}
        return _fit_each(functools.partial(decode, image), specs)


def preview(source: Source, preprocessing: Preprocessing) -> Image.Image:
    """The whole upright photo, at its own size unless that is too small or too large to show."""
    if isinstance(source, Frame):
        pixels = source.pixels(preprocessing)
    elif isinstance(source, Image.Image):
        pixels = decode(source.copy(), preprocessing)
    else:
        with opened(io.BytesIO(source) if isinstance(source, bytes) else source) as image:
            draft(image, [(1, 1, 1)])
            pixels = decode(image, preprocessing)
    height, width = pixels.shape[:2]
    scale = np.clip(max(height, width), *_PREVIEW_SIDES) / max(height, width)
    shape = max(1, round(height * scale)), max(1, round(width * scale)), 3
    return Image.fromarray(fit_image(pixels, shape))


def _fit_each(
    read: Callable[[Preprocessing], np.ndarray], specs: Sequence[InputSpec]
) -> dict[InputSpec, np.ndarray]:
    """Inputs that differ only in their shape or resizing share the full-size pixels."""
    read_once, found = functools.cache(read), {}
    for spec in set(specs):
        shape, preprocessing = spec
        pixels = read_once(replace(preprocessing, resize="stretch"))
        # A copy, since a camera's generator may fill the same array again.
        found[spec] = fit_image(pixels, shape, preprocessing.resize).copy()
    return found


def _items(images: Any) -> Iterable[tuple[object, bool]]:
    """Each image or batch, and whether it came alone."""
    return ((item, False) for item in images) if _is_collection(images) else [(images, True)]


def _sources_of(item: Any, shapes: Sequence[Shape], alone: bool) -> Iterator[Source]:
    if isinstance(item, str | os.PathLike | Image.Image):
        yield item
    elif isinstance(item, bytes | bytearray) or (isinstance(item, memoryview) and item.ndim == 1):
        yield bytes(item)
    elif hasattr(item, "read"):
        yield _content(item)
    elif (array := _as_array(item)).dtype.kind in "OUS":  # a column of paths, or of images
        for element in array.flat if array.ndim < 2 else [None]:
            if element is None or element is item:
                raise _no_image(item)
            yield from _sources_of(element, shapes, alone=False)
    else:
        batch = array if _is_batch(array, shapes, alone) else array[None]
        values = Values.of(batch)
        for image in batch:
            _refuse_flattened(image, shapes)
            yield Frame(image, values)


def _is_collection(images: object) -> bool:
    """Whether this holds images one by one, unlike an array, a file or its content."""
    single = str | bytes | bytearray | memoryview | Mapping | Set
    if isinstance(images, single) or hasattr(images, "read") or hasattr(images, "__array__"):
        return False
    if isinstance(images, list | tuple):
        return not _is_nested_numbers(images)
    return isinstance(images, Iterable)


def _is_nested_numbers(values: Sequence[object]) -> bool:
    """Whether a list is an array written out, as JSON gives it, and not a list of images."""
    first: object = values
    while isinstance(first, list | tuple) and first:
        first = first[0]
    if not isinstance(first, numbers.Number):
        return False
    try:
        return bool(np.shape(values))  # type: ignore[arg-type]
    except ValueError:  # Images of several sizes.
        return False


def _is_batch(array: np.ndarray, shapes: Sequence[Shape], alone: bool) -> bool:
    if array.ndim != 3:
        return array.ndim > 3
    # [3, h, w] is three grey images to a grey model of that size, else one colour image.
    one = array.shape[2] in (1, 3, 4) or array.shape[0] in (1, 3)
    return alone and (not one or (*array.shape[1:], 1) in shapes)


def _refuse_flattened(image: np.ndarray, shapes: Sequence[Shape]) -> None:
    """Refuses an array whose axes were merged, which would pass for one image of another size."""
    rows, columns, _ = channels_last(image).shape
    if any((rows, columns) == shape[:2] for shape in shapes):
        return
    flat = image.ndim == 2
    square = columns >= 64 and any(math.isqrt(columns // n) ** 2 * n == columns for n in (1, 3))
    for height, width, channels in shapes:
        values, stretch = height * width * channels, (columns / rows) / (width / height)
        if stretch > _STRIP:  # a row for each image
            merged = columns in (values, height * width, height * width * 3) or (flat and square)
        elif stretch < 1 / _STRIP:  # images one below the other
            merged = columns in (1, channels, width, width * channels) and not image.size % values
        else:
            merged = False
        if merged or (flat and (columns == values or image.shape == (height, width * channels))):
            raise DvnError(
                f"an array of shape {image.shape} looks like flattened images. Reshape it to "
                f"[images, height, width, channels], such as (-1, {height}, {width}, {channels}); "
                "if it is one image, give it as PIL.Image.fromarray(array)"
            )


def _content(file: Any) -> bytes:
    try:
        content = file.read()
    except (OSError, ValueError) as error:
        raise DvnError(f'an image\'s file must be open, in mode "rb": {error}') from error
    if not isinstance(content, bytes):
        raise _no_image(file)
    return content


def _as_array(item: object) -> np.ndarray:
    try:
        return np.asarray(item)
    except (ValueError, TypeError, RuntimeError) as error:
        raise _no_image(item) from error


def _no_image(item: object) -> DvnError:
    return DvnError(
        "an image must be a path, a file's bytes, a binary file, a Pillow image or an array of "
        f"numbers, and several come as a batch, a list or a generator; got {type(item).__name__}"
    )
