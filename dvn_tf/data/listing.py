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
from PIL import Image

from dvn_tf.data.cache import as_given, digest, file_stamp
from dvn_tf.errors import DvnError
from dvn_tf.images.colors import hiding_backgrounds
from dvn_tf.images.deep import deep_values, is_deep, is_deep_colour
from dvn_tf.images.pixels import (
    Shape,
    channels_last,
    decode,
    is_sideways,
    opened,
    to_8_bits,
    to_pixels,
)
from dvn_tf.images.ranges import Values, pixel_scale, task_scale
from dvn_tf.spec.preprocessing import Preprocessing
from dvn_tf.spec.targets import OneClass
from dvn_tf.spec.tasks import MAX_CLASSES
from dvn_tf.spec.words import some

TRAIN, VAL, TEST = 0, 1, 2
PARTS = {"train": TRAIN, "training": TRAIN, "test": TEST, "testing": TEST}
PARTS |= {"val": VAL, "valid": VAL, "validation": VAL, "eval": VAL, "evaluation": VAL}


@dataclass(frozen=True)
class Traits:
    """What one image says of how its source should be read.

    `values` summarises a file of more than 8 bits. `hiding` has the backgrounds on which the image
    would be blank, and is None for an image without transparency.
    """

    shape: Shape
    values: Values | None = None
    hiding: set[int] | None = None


class Images(Protocol):
    """Images by row. `traits` and `read` raise a DvnError that names an unreadable one."""

    def name(self, row: int) -> str: ...

    def traits(self, row: int) -> Traits: ...

    def read(self, row: int, preprocessing: Preprocessing) -> np.ndarray: ...

    def content(self, row: int) -> bytes:
        """A file as it is stored, which no decoder or image size changes. An array has none."""

    def stamp(self, rows: np.ndarray) -> str | None:
        """Changes whenever these images may have; None if they cannot be cached."""


@dataclass(frozen=True)
class Listing:
    """For each row an image, its label as the `target` encodes it, and TRAIN, VAL or TEST.

    `fixed_classes` says that the names come from the format, so that one without images is no
    mistake of the user's. `groups` is each row's cell of the `group=` column, where "" is a row
    in no group. `layout` and `left_out` are for the user; see `Data`. An `official` data set is a
    benchmark, whose pixels, flips and split must stay those that others report on.
    `label_option` is a `label=` for the columns that a trained task's names have found.
    """

    images: Images
    classes: tuple[str, ...]
    labels: np.ndarray
    parts: np.ndarray
    fixed_classes: bool = False
    groups: Sequence[str] | None = None
    target: str = OneClass.kind
    layout: str = ""
    left_out: Mapping[str, int] = field(default_factory=dict)
    official: bool = False
    label_option: str | None = None

    @functools.cached_property
    def group_numbers(self) -> np.ndarray:
        """Each row's group as a number, or -1."""
        if self.groups is None:
            return np.full(len(self.labels), -1, np.int32)
        numbers = {name: number for number, name in enumerate(dict.fromkeys(self.groups))}
        return np.fromiter(map((numbers | {"": -1}).__getitem__, self.groups), np.int32)

    def names(self, rows: Iterable[int], location: str) -> list[str]:
        """The images' names. Those of an unpacked archive begin with its `location`."""
        names = list(map(self.images.name, rows))
        # Only an archive's names change. Other sources' are not copied, as they are many.
        if names and as_given(names[0], location) != names[0]:
            return as_given("\0".join(names), location).split("\0")
        return names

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

    def traits(self, row: int) -> Traits:
        """Only an image with transparency, or with more than 8 bits, is decoded for this."""
        with self.open(row) as image:
            is_deep_grey = image.mode.startswith(("I", "F")) and not is_deep_colour(image)
            channels = 1 if is_deep_grey or image.mode in ("1", "L", "LA") else 3
            width, height = image.size[::-1] if is_sideways(image) else image.size
            values = Values.of([deep_values(image)]) if is_deep(image) else None
            has_alpha = image.has_transparency_data and not image.mode.startswith("I")
            hiding = hiding_backgrounds(image.convert("RGBA")) if has_alpha else None
            return Traits((height, width, channels), values, hiding)

    def read(self, row: int, preprocessing: Preprocessing) -> np.ndarray:
        with self.open(row) as image:
            return decode(image, preprocessing)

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
        self, groups: Sequence[Any], files: Sequence[Path] = (), values: Values | None = None
    ) -> None:
        """`values` summarises all the arrays, and may be left out if they are uint8."""
        self._groups, self.values = groups, values or Values(types={"uint8"})
        self._starts = [0, *itertools.accumulate(map(len, groups))]
        self._stamps = [file_stamp(file) for file in files]

    def name(self, row: int) -> str:
        return f"image {row}"

    def traits(self, row: int) -> Traits:
        array = channels_last(self._array(row))
        height, width, channels = array.shape
        hiding = None
        if channels == 4:
            rgba = to_8_bits(array, 255 / max(self.values.high, 1))
            hiding = hiding_backgrounds(Image.fromarray(rgba))
        return Traits((height, width, min(channels, 3)), hiding=hiding)

    def read(self, row: int, preprocessing: Preprocessing) -> np.ndarray:
        scale = task_scale(self.values, preprocessing) or pixel_scale(self.values)
        try:
            return to_pixels(self._array(row), scale, preprocessing)
        except DvnError as error:
            raise DvnError(f"cannot read {self.name(row)}: {error}") from error

    def content(self, row: int) -> bytes:
        return b""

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


def label_names(labels: Any, names: Sequence[Any] | None = None) -> list[str]:
    """Each image's class name, from text, whole numbers or one-hot rows."""
    try:
        array = np.asarray(labels)
    except ValueError:
        raise DvnError("an image must have one label; got rows of different lengths") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    elif array.ndim == 2 and np.isin(array, (0, 1)).all() and (array.sum(axis=1) == 1).all():
        array = array.argmax(axis=1)
    if array.ndim != 1:
        raise DvnError(f"an image must have one label, or a one-hot row; got shape {array.shape}")
    values, spelled = array.tolist(), {}
    for value in dict.fromkeys(values):
        name = value.decode(errors="replace") if isinstance(value, bytes) else value
        if isinstance(name, float) and name.is_integer():
            name = int(name)
        if names is not None and isinstance(name, int):
            if not 0 <= name < len(names):
                raise DvnError(f"labels must be from 0 to {len(names) - 1}; got {name}")
            name = names[name]
        if name is None or isinstance(name, float) or not class_name(str(name)):
            raise DvnError(f"a label must be a whole number or a name; got {value!r}")
        spelled[value] = class_name(str(name))
    return [spelled[value] for value in values]
