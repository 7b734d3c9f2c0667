"""Labelled images, decoded and ready to train on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dvn_tf.images.pixels import Shape


class Split:
    """The training or the held-out images of a task. The pixels stay on disk until taken."""

    def __init__(self, pixels: np.ndarray, labels: np.ndarray) -> None:
        self._pixels = pixels
        self.labels = np.asarray(labels, np.int32)

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Split({len(self)} images)"

    def take(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        """A new uint8 array [n, h, w, c] of the images at these positions."""
        return self._pixels[np.asarray(indices, np.intp)]


@dataclass(frozen=True)
class Data:
    """One task's images, as `load_data` returns them.

    Attributes:
        classes: The class names; a label is a position in them.
        image_shape: (height, width, channels) of every image.
        train: The training images. Empty when loaded for evaluation.
        held_out: The images to score on.
        flip: Whether training may mirror an image.
        crop: Whether training may shift an image.
        fingerprint: A digest of the pixels, labels, classes and split.
        held_out_digest: A digest of the held-out images' names and classes. Unlike their pixels,
            those outlast a new decoder, or a file that has become unreadable.
        source: A SOURCE that loads this again from any folder; None for data from memory.
        skipped: The unreadable files that were left out.
        split_made: Whether the held-out part was drawn from the source's training images.
        layout: How the source was read, in words, with each table's encoding and columns.
        parts: How many labelled images the source has in "train", "val" and "test".
        left_out: What the source holds but is not used, such as {"rows with no label": 3}.
    """

    classes: tuple[str, ...]
    image_shape: Shape
    train: Split
    held_out: Split
    flip: bool
    crop: bool
    fingerprint: str
    held_out_digest: str
    source: str | None
    skipped: tuple[str, ...]
    split_made: bool
    layout: str = ""
    parts: Mapping[str, int] = field(default_factory=dict)
    left_out: Mapping[str, int] = field(default_factory=dict)
