"""The photos, folders, videos or camera that `predict` is given, as one image after another."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from dvn_tf.errors import DvnError
from dvn_tf.images import video
from dvn_tf.images.files import find_images
from dvn_tf.images.inputs import Source, fitted, preview, sources
from dvn_tf.spec.preprocessing import InputSpec


@dataclass(frozen=True)
class Picture:
    """An image or a frame that was read.

    Attributes:
        number: The place of its file or array among those given, from 1.
        path: Its file or camera, if it came by one.
        moment: For a frame, its `frame` and `seconds`.
        pixels: What each of the inputs takes.
        previews: If they were asked for, the whole upright photo as each input reads it.
    """

    number: int
    path: str | None
    moment: dict[str, Any]
    pixels: dict[InputSpec, np.ndarray]
    previews: dict[InputSpec, Image.Image]


def is_live(images: object) -> bool:
    """Whether the images are a camera's."""
    given = _given(images)
    live = any(map(video.is_camera, given))
    if live and len(given) > 1:
        raise DvnError("a camera has no last frame, so give it alone, with no other images")
    return live


def listed(images: object, inputs: Sequence[InputSpec]) -> tuple[Iterable[Source], int | None]:
    """The images, with folders opened, and their count if it can be known without reading them."""
    if is_live(images):
        return _given(images), None
    found = (
        each
        for source in sources(images, inputs)
        for each in (find_images(source) if isinstance(source, str | os.PathLike) else [source])
    )
    if all(isinstance(item, str | os.PathLike) for item in _given(images)):
        paths: list[Any] = list(found)  # A missing file is named before any work is done.
        return paths, sum(video.count_frames(p) if video.is_video(p) else 1 for p in paths)
    return found, None


def readable(
    found: Iterable[Source], inputs: Sequence[InputSpec], problems: list[str], previews: bool
) -> Iterator[Picture]:
    """Each image and frame that can be read. Adds to `problems` why others cannot."""
    for number, source in enumerate(found, 1):
        path = str(source) if isinstance(source, str | Path) else None
        try:
            for moment, image in _images_in(source):
                pixels = fitted(image, inputs)
                shown = {
                    spec: preview(image, spec.preprocessing) for spec in set(inputs) if previews
                }
                yield Picture(number, path, moment, pixels, shown)
        except DvnError as error:
            if video.is_camera(source):
                raise
            problems.append(str(error) if path else f"image {number}: {error}")


def _given(images: object) -> Sequence[Any]:
    return images if isinstance(images, list | tuple) else [images]


def _images_in(source: Any) -> Iterator[tuple[dict[str, Any], Source]]:
    if video.is_camera(source) or video.is_video(source):
        read = video.camera_frames if video.is_camera(source) else video.video_frames
        for frame in read(source):
            yield {"frame": frame.number, "seconds": frame.seconds}, frame.image
    else:
        yield {}, source
