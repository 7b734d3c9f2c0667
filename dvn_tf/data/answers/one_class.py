"""One class for each image. A label is the class's position."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dvn_tf.data import checks
from dvn_tf.data.answers.cells import may_be_joined
from dvn_tf.data.answers.kind import Column, Encoded, Kind, Names, with_counts
from dvn_tf.data.answers.spellings import odd_classes, respelled
from dvn_tf.data.listing import Listing, index_labels, label_names
from dvn_tf.spec.words import some


class OneClassKind(Kind):
    """The default, and the only kind that folders and official data sets give by themselves."""

    name = "class"
    reads_flags = True
    strata_are_classes = True
    disagreement = "in two classes"

    def from_columns(self, columns: Sequence[Column], known: Names) -> Encoded:
        rows, warnings = respelled([cell.texts for column in columns for cell in column.cells])
        classes, labels = index_labels([names[0] for names in rows])
        if strays := odd_classes(set(classes)):
            warnings.append(f"Labels are text, so each of {some(strays)} is a class.")
        if joined := [name for name in may_be_joined(classes) if name not in known]:
            warnings.append(
                f"Each of {some(joined, 3)} is read as one class. If they are several labels, "
                "add ,target=labels."
            )
        return Encoded(classes, labels, warnings)

    def from_arrays(self, parts: Sequence[Any], known: Names) -> Encoded:
        return Encoded(*index_labels([name for part in parts for name in label_names(part)]))

    def named(self, listing: Listing, names: Sequence[str]) -> Listing:
        return listing.named(names)

    def choose(
        self, listing: Listing, chosen: Callable[[], list[int]] | None
    ) -> tuple[Listing, Names, np.ndarray]:
        kept = chosen() if chosen else range(len(listing.classes))
        return listing, tuple(listing.classes[at] for at in kept), np.isin(listing.labels, kept)

    def strata(self, classes: Names, labels: np.ndarray) -> np.ndarray:
        return labels

    def match(self, listing: Listing, used: np.ndarray, classes: Names, where: str) -> np.ndarray:
        present = np.unique(listing.labels[used])
        return checks.match_classes(listing.classes, present, classes, where)[listing.labels]

    def check(
        self, classes: Names, train: np.ndarray, held_out: np.ndarray, where: str, *, fixed: bool
    ) -> None:
        checks.check_counts(classes, train, held_out, where, may_be_empty=fixed)

    def warn(self, classes: Names, train: np.ndarray, held_out: np.ndarray, where: str) -> None:
        checks.warn_of_counts(classes, train, held_out, where)

    def in_words(self, classes: Names, label: Any) -> str:
        return classes[label]

    def describe(self, classes: Names, train: np.ndarray) -> str:
        counts = np.bincount(train, minlength=len(classes))
        return f"classes (training images): {with_counts(classes, counts)}"
