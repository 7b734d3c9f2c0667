"""Arrays and `tf.data` data sets from Python."""

import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dvn_tf.data.listing import TRAIN, VAL, Arrays, Files, Listing, class_name, index_labels
from dvn_tf.data.readers.datasets import drain
from dvn_tf.errors import DvnError
from dvn_tf.images.pixels import channels_last, pixel_scale


def read_memory(source: Any) -> Listing:
    """Lists `(images, labels)` or a data set, or a training and a held-out one as a pair."""
    both = _is_pair(source) and all(_is_dataset(s) or _is_labelled(s) for s in source)
    groups = []
    for given, part in zip(source if both else [source], (TRAIN, VAL), strict=False):
        if _is_dataset(given):
            images, labels = drain(given)
            groups.append((images, label_names(labels, getattr(given, "class_names", None)), part))
        elif _is_pair(given):
            groups.append((given[0], label_names(given[1]), part))
        else:
            raise DvnError(
                "a source must be a SOURCE string, a Path, (images, labels), a tf.data.Dataset, "
                f"or a training and a held-out one as a pair; got {type(given).__name__}"
            )
    return array_listing(groups)


def array_listing(
    groups: Sequence[tuple[Any, list[str], int]], files: Sequence[Path] = ()
) -> Listing:
    """Joins (images, class names, part) groups."""
    images = [np.asarray(g[0]) if hasattr(g[0], "__array__") else g[0] for g in groups]
    for group, (_, names, _) in zip(images, groups, strict=True):
        count = len(group) if _is_many(group) else 0
        if count != len(names) or not count:
            raise DvnError(
                "there must be images, each with one label; "
                f"got {count:,} images and {len(names):,} labels"
            )
    classes, labels = index_labels([name for _, names, _ in groups for name in names])
    parts = np.repeat([part for _, _, part in groups], [len(group) for group in images])
    if all(isinstance(group[0], str | os.PathLike) for group in images):
        # Not cached: no location says which entry a later list of files would replace.
        return Listing(_LooseFiles([str(p) for g in images for p in g]), classes, labels, parts)
    scales = {pixel_scale(_pieces(group)) for group in images}
    if len(scales) > 1:
        raise DvnError(
            "training and held-out pixels must share one range; got 0 to "
            + " and 0 to ".join(f"{255 / scale:g}" for scale in sorted(scales))
        )
    return Listing(Arrays(images, files, scales.pop()), classes, labels, parts)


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


class _LooseFiles(Files):
    def stamp(self, rows: np.ndarray) -> None:
        return None


def _pieces(images: Any) -> Iterator[np.ndarray]:
    """All the values, a few images at a time, after checking the images' shapes."""
    if isinstance(images, np.ndarray) and images.dtype != object:
        channels_last(images[0])
        yield from (images[start : start + 64] for start in range(0, len(images), 64))
    else:
        yield from (channels_last(np.asarray(images[row])) for row in range(len(images)))


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _is_many(value: Any) -> bool:
    is_scalar = isinstance(value, str | bytes) or getattr(value, "ndim", None) == 0
    return hasattr(value, "__len__") and not is_scalar


def _is_labelled(value: Any) -> bool:
    """Tells (images, labels) from a list of two labels."""
    return _is_pair(value) and all(map(_is_many, value))


def _is_dataset(value: Any) -> bool:
    # Whoever holds a data set has imported TensorFlow already.
    return "tensorflow" in sys.modules and isinstance(value, sys.modules["tensorflow"].data.Dataset)
