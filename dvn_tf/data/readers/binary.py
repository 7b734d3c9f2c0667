"""What the readers of fixed-size binary records share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dvn_tf.data.listing import Arrays, Listing, class_name, index_labels
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some


def map_records(path: Path, size: int) -> np.ndarray:
    """A file as uint8 [records, size], without reading it."""
    length = path.stat().st_size
    if not length or length % size:
        raise DvnError(
            f'"{path}" must hold whole records of {size:,} bytes; got {length:,} bytes. '
            "It is cut short or damaged: fetch it again"
        )
    return np.asarray(np.memmap(path, np.uint8, "r")).reshape(-1, size)


def read_names(path: Path) -> list[str] | None:
    """The class names in a file, one a line, if there is such a file."""
    if not path.is_file():
        return None
    lines = path.read_text("utf-8-sig", errors="replace").splitlines()
    return [line for line in lines if line.strip()]


def numbered_listing(
    groups: Sequence[tuple[Path, Any, np.ndarray, int]], names: Sequence[str] | None
) -> Listing:
    """Joins (file, images, labels from 0, part) groups. Without names, numbers are the names."""
    for file, images, labels, _ in groups:
        if len(images) != len(labels):
            raise DvnError(
                f'every image needs one label; "{file}" has {len(images):,} images and '
                f"{len(labels):,} labels"
            )
        if names and len(labels) and not 0 <= labels.min() <= labels.max() < len(names):
            raise DvnError(
                f'labels must be from 0 to {len(names) - 1}, one for each class name; "{file}" '
                f"has labels from {labels.min()} to {labels.max()}"
            )
    labels = np.concatenate([group[2] for group in groups])
    if names:
        classes = tuple(map(class_name, names))
        if len(set(classes)) != len(classes):
            raise DvnError(f"class names must differ; got {some(classes, 20)}")
    else:
        numbers, labels = np.unique(labels, return_inverse=True)
        classes, _ = index_labels([str(number) for number in numbers])
    return Listing(
        Arrays([group[1] for group in groups], [group[0] for group in groups]),
        classes,
        labels.astype(np.int32),
        np.repeat([group[3] for group in groups], [len(group[2]) for group in groups]),
        fixed_classes=True,
    )
