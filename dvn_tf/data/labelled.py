"""Labelled images, decoded and ready to train on."""

import mmap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dvn_tf.data.sides import families
from dvn_tf.images.pixels import Shape
from dvn_tf.spec.preprocessing import Preprocessing
from dvn_tf.spec.targets import TARGETS, OneClass
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.digests import Digests


class IndexedImages:
    """Chosen `rows` of several `arrays`, counted as if the arrays stood end to end."""

    def __init__(self, arrays: Sequence[np.ndarray], rows: np.ndarray) -> None:
        self.arrays, self.rows = arrays, rows
        self.starts = np.cumsum([0, *map(len, arrays)])
        self.shape: tuple[int, ...] = (len(rows), *arrays[0].shape[1:])

    def __len__(self) -> int:
        return len(self.rows)

    def __add__(self, other: "IndexedImages") -> "IndexedImages":
        rows = np.concatenate([self.rows, other.rows + self.starts[-1]])
        return IndexedImages([*self.arrays, *other.arrays], rows)

    def __getitem__(self, indices: int | np.ndarray) -> np.ndarray:
        rows = np.asarray(self.rows[indices])
        which = np.searchsorted(self.starts, rows, side="right") - 1
        found = np.empty((*rows.shape, *self.shape[1:]), np.uint8)
        for number, array in enumerate(self.arrays):
            found[which == number] = array[rows[which == number] - self.starts[number]]
        return found

    def free_mapped_pages(self) -> None:
        """Lets go of the pages that were read, which would count as this process's memory."""
        for array in self.arrays:
            owner: object = array
            while isinstance(owner, np.ndarray):
                owner = owner.base
            if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
                owner.madvise(mmap.MADV_DONTNEED)


class Split:
    """The training or the held-out images of a task. The pixels stay on disk until taken.

    Attributes:
        labels: Each image's label, as its task's target encodes it.
        strata: The int32 group by which splits and folds are stratified: its class, its rarest
            label (or one more value for none), or its number's quantile bin.
        names: Its path, or else its place in the source.
        digests: [n, 2] whole numbers from 0: of its stored bytes, and of its pixels here.
        groups: A number that it shares with its near-copies and the rest of its `group=` or
            `group_by=`, in both splits of its source; or -1.
        grouped: The groups and the digests of all the source's images that are in a group,
            including those that are not in this split.
    """

    def __init__(
        self,
        pixels: np.ndarray | IndexedImages,
        labels: np.ndarray,
        strata: np.ndarray,
        names: Sequence[str] | np.ndarray,
        digests: np.ndarray,
        groups: np.ndarray,
        grouped: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        if isinstance(pixels, np.ndarray):
            pixels = IndexedImages([pixels], np.arange(len(pixels)))
        self.pixels = pixels
        self.labels, self.strata = labels, strata
        self.names, self.digests, self.groups = np.asarray(names, object), digests, groups
        self.grouped = grouped or (groups[groups >= 0], digests[groups >= 0])

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Split({len(self)} images)"

    def __add__(self, other: "Split") -> "Split":
        labels, strata, names, digests, groups = map(
            np.concatenate, zip(self._metadata, other._metadata, strict=True)
        )
        grouped = self.grouped if self.grouped is other.grouped else None
        return Split(self.pixels + other.pixels, labels, strata, names, digests, groups, grouped)

    def select(self, indices: np.ndarray) -> "Split":
        """The images at these positions. No pixels are copied."""
        pixels = IndexedImages(self.pixels.arrays, self.pixels.rows[indices])
        labels, strata, names, digests, groups = (column[indices] for column in self._metadata)
        return Split(pixels, labels, strata, names, digests, groups, self.grouped)

    def leak_groups(self) -> np.ndarray:
        """One number for the images that must share a fold: copies, and members of one group."""
        return families(*self.digests.T, self.groups)

    def seen_by(self, model: Digests) -> np.ndarray:
        """Which images a model trained on, themselves or through any image of their group."""
        groups, digests = self.grouped
        seen_groups = groups[model.was_trained(digests)]
        return model.was_trained(self.digests) | np.isin(self.groups, seen_groups)

    def take(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        """A new uint8 array [n, h, w, c] of the images at these positions."""
        images = self.pixels[np.asarray(indices, np.intp)]
        self.pixels.free_mapped_pages()
        return images

    @property
    def _metadata(self) -> tuple[np.ndarray, ...]:
        return self.labels, self.strata, self.names, self.digests, self.groups


@dataclass(frozen=True)
class Data:
    """One task's images, as `load_data` returns them.

    Attributes:
        classes: The names of the classes or of the labels, or the one name of a number.
        image_shape: (height, width, channels) of every image.
        train: The training images. Empty when loaded for evaluation.
        held_out: The images to score on.
        flip: Whether training may mirror an image. None leaves that to the training images.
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
        preprocessing: How each photo became pixels of that shape.
        target: The kind of answer that the labels are, as in `Task`.
        costs: What it costs to miss a class or a label, by name, where another mistake costs 1.
        unlabelled: The folder or the video of its unlabelled photos. Only training reads them.
        first_draw: The data before images were moved to end a leak, if any were.
    """

    classes: tuple[str, ...]
    image_shape: Shape
    train: Split
    held_out: Split
    flip: bool | None
    crop: bool
    fingerprint: str
    held_out_digest: str
    source: str | None
    skipped: tuple[str, ...]
    split_made: bool
    layout: str = ""
    parts: Mapping[str, int] = field(default_factory=dict)
    left_out: Mapping[str, int] = field(default_factory=dict)
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    target: str = OneClass.kind
    costs: Mapping[str, float] = field(default_factory=dict)
    unlabelled: str | None = None
    first_draw: "Data | None" = field(default=None, repr=False)

    def as_task(self, name: str, hidden: Sequence[int] = ()) -> Task:
        """The task that these images train."""
        target = TARGETS[self.target].for_labels(self.classes, self.train.labels)
        options: dict[str, Any] = {"target": target, "preprocessing": self.preprocessing}
        return Task(name, self.classes, self.image_shape, hidden=hidden, **options)

    def as_drawn(self) -> "Data":
        """The split as it was first drawn, with its fingerprint. Some stored runs trained on it."""
        first = self.first_draw
        if first and (first.flip, first.crop, first.costs) != (self.flip, self.crop, self.costs):
            return replace(
                first, flip=self.flip, crop=self.crop, costs=self.costs, source=self.source
            )
        return first or self
