"""What every reader returns: images not yet decoded, with their labels and parts."""

import bisect
import contextlib
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dvn_tf.data.cache import digest, file_stamp
from dvn_tf.errors import DvnError
from dvn_tf.images.pixels import Shape, channels_last, decode, opened, to_pixels
from dvn_tf.spec.tasks import MAX_CLASSES
from dvn_tf.spec.words import some

TRAIN, VAL, TEST = 0, 1, 2
PARTS = {"train": TRAIN, "training": TRAIN, "test": TEST, "testing": TEST}
PARTS |= {"val": VAL, "valid": VAL, "validation": VAL, "eval": VAL, "evaluation": VAL}


class Images(Protocol):
    """Images by row. `shape` and `read` raise a DvnError that names an unreadable one."""

    def name(self, row: int) -> str: ...

    def shape(self, row: int) -> Shape: ...

    def read(self, row: int) -> np.ndarray: ...

    def content(self, row: int) -> bytes:
        """The image as it is stored, which no decoder or image size changes."""

    def stamp(self, rows: np.ndarray) -> str | None:
        """Changes whenever these images may have; None if they cannot be cached."""


@dataclass(frozen=True)
class Listing:
    """For each row an image, a position in `classes`, and TRAIN, VAL or TEST.

    `fixed_classes` says that the names come from the format, so that one without images is no
    mistake of the user's. `groups` is each row's cell of the `group=` column, where "" is a row
    in no group. `layout` and `left_out` are for the user; see `Data`.
    """

    images: Images
    classes: tuple[str, ...]
    labels: np.ndarray
    parts: np.ndarray
    fixed_classes: bool = False
    groups: Sequence[str] | None = None
    layout: str = ""
    left_out: Mapping[str, int] = field(default_factory=dict)

    @functools.cached_property
    def group_numbers(self) -> np.ndarray:
        """Each row's group as a number, or -1."""
        if self.groups is None:
            return np.full(len(self.labels), -1, np.int32)
        numbers = {name: number for number, name in enumerate(dict.fromkeys(self.groups))}
        return np.fromiter(map((numbers | {"": -1}).__getitem__, self.groups), np.int32)

    def named(self, names: Sequence[str]) -> "Listing":
        """The same images, with `names[n]` for the class whose name is the number n."""
        if not all(is_number(name) and 0 <= int(name) < len(names) for name in self.classes):
            raise DvnError(
                f"class_names names the labels 0 to {len(names) - 1}; got the labels "
                f"{some(self.classes)}. Give a name for each number from 0, or leave it out"
            )
        classes, labels = index_labels([names[int(name)] for name in self.classes], names)
        return replace(self, classes=classes, labels=labels[self.labels], fixed_classes=False)


class Files:
    """Image files."""

    def __init__(self, paths: Sequence[str]) -> None:
        self._paths = paths

    def name(self, row: int) -> str:
        return self._paths[row]

    def open(self, row: int) -> Any:
        return opened(self._paths[row])

    def shape(self, row: int) -> Shape:
        with self.open(row) as image:
            channels = 1 if image.mode in ("1", "L", "LA", "F") or image.mode[0] == "I" else 3
            # EXIF may turn the image, which matters only when it is not square.
            if image.width != image.height and max(image.size) <= 128:
                height, width, _ = decode(image).shape
                return height, width, channels
            return image.height, image.width, channels

    def read(self, row: int) -> np.ndarray:
        with self.open(row) as image:
            return decode(image)

    def content(self, row: int) -> bytes:
        try:
            return Path(self._paths[row]).read_bytes()
        except OSError as error:
            raise DvnError(f'cannot read "{self._paths[row]}": {error.strerror}') from error

    def stamp(self, rows: np.ndarray) -> str | None:
        return digest(file_stamp(self._paths[row]) for row in rows)


class Arrays:
    """Image arrays, one group after another. `files` are what they were read from, if any."""

    def __init__(
        self, groups: Sequence[Any], files: Sequence[Path] = (), scale: float = 1.0
    ) -> None:
        self._groups, self._scale = groups, scale
        self._starts = [0, *itertools.accumulate(map(len, groups))]
        self._stamps = [file_stamp(file) for file in files]

    def name(self, row: int) -> str:
        return f"image {row}"

    def shape(self, row: int) -> Shape:
        height, width, channels = channels_last(self._array(row)).shape
        return height, width, min(channels, 3)

    def read(self, row: int) -> np.ndarray:
        return to_pixels(self._array(row), self._scale)

    def content(self, row: int) -> bytes:
        pixels = self.read(row)
        return str(pixels.shape).encode() + pixels.tobytes()

    def stamp(self, rows: np.ndarray) -> str | None:
        return digest(itertools.chain(self._stamps, map(int, rows))) if self._stamps else None

    def _array(self, row: int) -> np.ndarray:
        group = bisect.bisect_right(self._starts, row) - 1
        return np.asarray(self._groups[group][row - self._starts[group]])


def class_name(text: str) -> str:
    """One spelling for names that look alike: composed accents, single spaces, one line."""
    with contextlib.suppress(UnicodeError):  # A folder's name that the locale could not decode.
        text = text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", re.sub("[\u200b\ufeff]", "", text))
    return " ".join(unicodedata.normalize("NFC", text).split())


def is_number(name: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,18}", name) is not None


def index_labels(
    names: Sequence[str], empty: Iterable[str] = ()
) -> tuple[tuple[str, ...], np.ndarray]:
    """The sorted class names, with those that have no image, and each image's position in them."""
    classes = sorted({*names, *empty})
    if len(classes) > MAX_CLASSES:
        raise DvnError(f"a task may have at most {MAX_CLASSES:,} classes; got {len(classes):,}")
    if all(map(is_number, classes)):
        classes.sort(key=int)
    position = {name: label for label, name in enumerate(classes)}
    return tuple(classes), np.fromiter(map(position.__getitem__, names), np.int32, len(names))
