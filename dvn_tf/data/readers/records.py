"""Records: (image file, class name, part, group). Every layout of image files becomes these."""

import logging
import sys
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from dvn_tf.data.answers import ONE_CLASS, Encoded
from dvn_tf.data.listing import Files, Listing, index_labels
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)


class NoLabels(DvnError):
    """Folders or a table that do not label images, so that something else may."""


@dataclass
class Records:
    """One reading of a source, by column. It logs nothing until it is chosen, by `listing`.

    `labels` are in words. Tables also give them `encoded`, as their `target` has them.
    """

    layout: str = ""
    files: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    parts: list[int] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)
    empty_classes: list[str] = field(default_factory=list)
    left_out: dict[str, list[str]] = field(default_factory=dict)
    filtered_out: list[str] = field(default_factory=list)  # by include= or exclude=
    warnings: list[str] = field(default_factory=list)
    target: str = ONE_CLASS.name
    encoded: Encoded | None = None
    label_option: str | None = None

    def add(self, file: str, label: str, part: int, group: str | None = None) -> None:
        self.files.append(file)
        self.labels.append(sys.intern(label))
        self.parts.append(part)
        if group is not None:
            self.groups.append(sys.intern(group))

    def remove(self, what: str, files: Collection[str]) -> None:
        """Takes these files out again, and counts them under `what`."""
        if files:
            self.leave_out(what, (file for file in self.files if file in files))
            kept = [file not in files for file in self.files]
            self.files = list(compress(self.files, kept))
            self.labels = list(compress(self.labels, kept))
            self.parts = list(compress(self.parts, kept))
            self.groups = list(compress(self.groups, kept))

    def leave_out(self, what: str, names: Iterable[str]) -> None:
        """Counts `names` under a plural such as "rows with no label"."""
        for name in names:
            self.left_out.setdefault(what, []).append(name)

    def leave_out_the_rest(self, what: str, images: Sequence[str]) -> None:
        """Counts those of the images that are neither used nor counted yet."""
        if len(images) == len(self.files) and all(map(str.__eq__, images, self.files)):
            return  # The usual case, which then needs no memory.
        told = set(self.files).union(*self.left_out.values())
        self.leave_out(what, (image for image in images if image not in told))

    def listing(self) -> Listing:
        for warning in self.warnings:
            _log.warning("%s", warning)
        for what, names in self.left_out.items():
            _log.warning("Left out %d %s: %s.", len(names), what, some(names, 3))
        classes, labels, _ = self.encoded or Encoded(*index_labels(self.labels, self.empty_classes))
        return Listing(
            Files(self.files),
            classes,
            labels,
            np.array(self.parts, np.int8),
            groups=self.groups or None,
            target=self.target,
            label_option=self.label_option,
            layout=self.layout,
            left_out={what: len(names) for what, names in self.left_out.items()},
        )
