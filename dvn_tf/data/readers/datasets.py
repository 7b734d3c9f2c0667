"""Reads a `tf.data` data set once, into a file, so that its images can be taken in any order."""

import array
import hashlib
from typing import Any

import numpy as np

from dvn_tf.data import cache
from dvn_tf.errors import DvnError

MAX_IMAGES = 20_000_000


class Spooled:
    """Arrays of one type and rank, end to end in a file, and taken in the given order."""

    def __init__(self, values: np.ndarray, shapes: np.ndarray, order: np.ndarray) -> None:
        self._values, self._shapes, self._order = values, shapes, order
        self._starts = np.concatenate([[0], np.cumsum(shapes.prod(axis=1))])

    def __len__(self) -> int:
        return len(self._shapes)

    def __getitem__(self, row: int) -> np.ndarray:
        row = self._order[row]
        return self._values[self._starts[row] : self._starts[row + 1]].reshape(self._shapes[row])


def drain(dataset: Any) -> tuple[Spooled, list[Any], int]:
    """The images and labels of a finite data set, batched or not.

    They are ordered by their content, so that a data set that shuffles always splits alike.
    A one-hot row becomes its position; the last result is such rows' length, or 0.
    """
    import tensorflow as tf

    if dataset.cardinality() == tf.data.INFINITE_CARDINALITY:
        raise DvnError("a data set must end; got an endless one. Remove its repeat()")
    spec = dataset.element_spec
    keys: Any = ("image", "label") if isinstance(spec, dict) else (0, 1)
    is_pair = isinstance(spec, tuple) and len(spec) == 2
    is_named = isinstance(spec, dict) and set(keys) <= spec.keys()
    if not (is_pair or is_named) or not all(isinstance(spec[k], tf.TensorSpec) for k in keys):
        raise DvnError(
            'a data set\'s elements must be (image, label), or have "image" and "label" keys; '
            f"got {spec}"
        )
    if spec[keys[0]].dtype == tf.string:
        raise DvnError("a data set's images must be pixels; got strings. Decode them first")
    labels: list[Any] = []
    width = 0
    shapes, hashes = array.array("q"), bytearray()
    try:
        with cache.scratch_file() as file:
            for element in dataset.as_numpy_iterator():
                images, label = np.asarray(element[keys[0]]), np.asarray(element[keys[1]])
                if not _is_batch(images, label):
                    images, label = images[None], label[None]
                if len(images) != len(label):
                    raise DvnError(
                        f"every image needs one label; got a batch of {len(images)} images "
                        f"and {len(label)} labels"
                    )
                file.write(images.tobytes())
                shapes.extend(images.shape[1:] * len(images))
                width = label.shape[1] if label.ndim == 2 and label.shape[1] > 1 else width
                labels += (_compact(row) for row in label.tolist())
                for image, its_label in zip(images, labels[-len(images) :], strict=False):
                    hashes += hashlib.sha256(image.tobytes() + repr(its_label).encode()).digest()[
                        :8
                    ]
                if len(labels) > MAX_IMAGES:
                    raise DvnError(
                        f"a data set may have {MAX_IMAGES:,} images; got more. Remove its repeat()"
                    )
            if not file.tell():
                raise DvnError("a data set must hold images; got an empty one")
            file.flush()
            values = np.asarray(np.memmap(file, images.dtype, "r"))
    except tf.errors.OpError as error:
        raise DvnError(
            f"the data set failed after {len(labels)} images: {error.message}"
        ) from error
    order = np.argsort(np.frombuffer(hashes, "<u8"))
    spooled = Spooled(values, np.array(shapes, np.int64).reshape(len(labels), -1), order)
    return spooled, [labels[row] for row in order], width


def as_rows(labels: list[Any], width: int) -> list[Any]:
    """The labels of `drain`, with one-hot rows as they were."""
    if not width:
        return labels
    return [
        row if isinstance(row, list) else [int(at == row) for at in range(width)] for row in labels
    ]


def _is_batch(images: np.ndarray, labels: np.ndarray) -> bool:
    if images.ndim == 3 and labels.ndim:  # Grey images, or one image with a one-hot label.
        return len(labels) == len(images) and images.shape[2] not in (1, 3, 4)
    return images.ndim > 3 and labels.ndim > 0


def _compact(label: Any) -> Any:
    """A one-hot row as its position, which takes less room."""
    is_row = isinstance(label, list) and len(label) > 1
    return label.index(1) if is_row and label.count(0) + 1 == len(label) and 1 in label else label
