"""Any number of labels for each image. A label is a float32 row of 0 and 1."""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dvn_tf.data import checks
from dvn_tf.data.answers.cells import are_joined, pieces, separator_of, shares_a_name
from dvn_tf.data.answers.kind import Column, Encoded, Kind, Names, with_counts
from dvn_tf.data.answers.spellings import respelled
from dvn_tf.data.listing import Listing, class_name, index_labels, label_names
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)
# Where fewer of the images have rows that differ, those rows are more likely mistakes.
_REPEATED_SHARE = 0.05


class SeveralLabelsKind(Kind):
    """Read from columns of 0 and 1, from names in a cell, or from several rows for an image."""

    name = "labels"
    reads_flags = True
    may_be_empty = True
    disagreement = "with different labels"

    def shows_in_columns(self, columns: Sequence[Column], known: Names) -> bool:
        """Whether tables hold several labels for an image, where no option says so."""
        if any(len(cell.texts) > 1 for column in columns for cell in column.cells):
            return True
        texts = _texts(columns)
        is_joined = not texts <= set(known) and are_joined(texts)
        return is_joined or any(map(_repeats_images, columns))

    def shows_in_array(self, labels: Any) -> bool:
        """Whether labels from Python are lists of names, or rows of 0 and 1 but not one-hot."""
        if _are_lists_of_names(labels):
            return any(len(row) != 1 for row in labels)
        rows = _as_array(labels)
        is_table = rows.ndim == 2 and rows.shape[1] > 1 and np.isin(rows, (0, 1)).all()
        return bool(is_table and (rows.sum(axis=1) != 1).any())

    def from_columns(self, columns: Sequence[Column], known: Names) -> Encoded:
        separator = _separator(columns, known)
        rows = [
            cell.texts
            if column.is_listed or not cell.texts or cell.texts[0] in known
            else pieces(cell.texts[0], separator)
            for column in columns
            for cell in column.cells
        ]
        flags = tuple(dict.fromkeys(name for column in columns for name in column.flags))
        warnings: list[str] = []
        if not flags:
            rows, warnings = respelled(rows)
        classes, labels = _multi_hot(rows, flags)
        start = 0
        for column in columns:
            if not column.is_whole:
                _join_rows([cell.file for cell in column.cells], labels[start:])
            start += len(column.cells)
        return Encoded(classes, labels, warnings)

    def from_arrays(self, parts: Sequence[Any], known: Names) -> Encoded:
        if all(map(_are_lists_of_names, parts)):
            rows = [label_names(list(row)) for part in parts for row in part]
            return Encoded(*_multi_hot(rows, ()))
        arrays = [_flag_rows(part) for part in parts]
        widths = {array.shape[1] for array in arrays} | ({len(known)} if known else set())
        if len(widths) > 1:
            raise DvnError(
                "every row of 0 and 1 must have one value for each label of the task; got "
                f"{' and '.join(map(str, sorted(widths)))} labels"
            )
        classes = tuple(map(class_name, known)) or tuple(map(str, range(widths.pop())))
        return Encoded(classes, np.concatenate(arrays))

    def named(self, listing: Listing, names: Sequence[str]) -> Listing:
        numbers = tuple(map(str, range(len(names))))
        if not set(listing.classes) <= set(numbers):
            raise DvnError(
                f"class_names names the labels 0 to {len(names) - 1}; got the labels "
                f"{some(listing.classes)}. Give a name for each number from 0, or leave it out"
            )
        labels = self.match(listing, np.arange(0), numbers, "")
        return replace(listing, classes=tuple(names), labels=labels)

    def choose(
        self, listing: Listing, chosen: Callable[[], list[int]] | None
    ) -> tuple[Listing, Names, np.ndarray]:
        """Every image stays, since one without the chosen labels is an example of their absence."""
        if chosen:
            kept = chosen()
            classes = tuple(listing.classes[at] for at in kept)
            listing = replace(listing, classes=classes, labels=listing.labels[:, kept])
        return super().choose(listing, None)

    def strata(self, classes: Names, labels: np.ndarray) -> np.ndarray:
        """The rarest label. Names break ties, so the order of the columns changes no split."""
        counts = labels.sum(axis=0)
        order = np.array(sorted(range(len(classes)), key=lambda at: (counts[at], classes[at])))
        rarest = order[labels[:, order].argmax(axis=1)]
        return np.where(labels.any(axis=1), rarest, len(classes)).astype(np.int32)

    def needed(self, labels: np.ndarray, held: np.ndarray) -> list[int]:
        """A label needs a training image that has it, and one that does not."""
        rows = []
        for has in (labels == 1, labels == 0):
            lost = has[held].any(axis=0) & ~has[~held].any(axis=0)
            rows += has[:, lost].argmax(axis=0).tolist()
        return rows

    def match(self, listing: Listing, used: np.ndarray, classes: Names, where: str) -> np.ndarray:
        present = np.flatnonzero(listing.labels[used].any(axis=0))
        mapping = checks.match_classes(listing.classes, present, classes, where)
        labels = np.zeros((len(listing.labels), len(classes)), np.float32)
        labels[:, mapping[mapping >= 0]] = listing.labels[:, mapping >= 0]
        return labels

    def check(
        self, classes: Names, train: np.ndarray, held_out: np.ndarray, where: str, *, fixed: bool
    ) -> None:
        counts = train.sum(axis=0)
        if not fixed and (absent := checks.names_where(classes, counts == 0)):
            raise DvnError(
                f"every label needs training images; in {where}, {some(absent)} never occurs in "
                "the training part. Add images, or choose the other labels with ,classes="
            )
        if (train == train[0]).all():
            raise DvnError(
                f"labels must differ between images; every training image of {where} has "
                f"{self.in_words(classes, train[0])}. Add other images, or check ,label="
            )

    def warn(self, classes: Names, train: np.ndarray, held_out: np.ndarray, where: str) -> None:
        for message, mask in (
            ("%s has no training images of %s.", ~train.any(axis=0)),
            ("Every training image of %s has %s, so the model will always say so.", train.all(0)),
            ("%s has no held-out images of %s, so they go unscored.", ~held_out.any(axis=0)),
        ):
            if names := checks.names_where(classes, np.asarray(mask)):
                _log.warning(message, where, some(names))

    def in_words(self, classes: Names, label: Any) -> str:
        return " + ".join(sorted(checks.names_where(classes, label))) or "no label"

    def describe(self, classes: Names, train: np.ndarray) -> str:
        each = train.sum(axis=1)
        return (
            f"labels (training images): {with_counts(classes, train.sum(axis=0))}; "
            f"{(each > 1).sum():,} with several, and {(each == 0).sum():,} with none"
        )


def _texts(columns: Sequence[Column]) -> set[str]:
    """The different cells that may hold several names."""
    cells = (cell for column in columns if not column.is_listed for cell in column.cells)
    return {text for cell in cells for text in cell.texts}


def _repeats_images(column: Column) -> bool:
    """Whether a table has a row for each label of an image."""
    if column.is_whole:
        return False
    names: dict[str, set[str]] = defaultdict(set)
    rows, _ = respelled([cell.texts for cell in column.cells])
    for cell, texts in zip(column.cells, rows, strict=True):
        names[cell.file].update(texts)
    repeated = sum(len(each) > 1 for each in names.values())
    return repeated >= max(2, _REPEATED_SHARE * len(names))


def _separator(columns: Sequence[Column], known: Names) -> str:
    texts = _texts(columns)
    unknown = texts - set(known)
    separator = separator_of(unknown)
    if known or are_joined(texts):
        return separator
    if any(map(_repeats_images, columns)) and separator != "|;":
        return ""
    # Words that only ever occur together are one name.
    return separator if separator != " " or shares_a_name(texts, " ") else ""


def _multi_hot(rows: Sequence[Sequence[str]], flags: Names) -> tuple[Names, np.ndarray]:
    """Columns keep their order, and names from cells are sorted."""
    others, _ = index_labels([], {name for row in rows for name in row} - set(flags))
    position = {name: at for at, name in enumerate(flags + others)}
    if not position:
        raise DvnError("some image must have a label; got none. Check the labels")
    labels = np.zeros((len(rows), len(position)), np.float32)
    for at, row in enumerate(rows):
        labels[at, [position[name] for name in row]] = 1
    return flags + others, labels


def _join_rows(files: Sequence[str], labels: np.ndarray) -> None:
    """Gives each of an image's rows the labels of them all."""
    rows = defaultdict(list)
    for at, file in enumerate(files):
        rows[file].append(at)
    for same in rows.values():
        if len(same) > 1:
            labels[same] = labels[same].max(axis=0)


def _are_lists_of_names(labels: Any) -> bool:
    if not hasattr(labels, "__len__") or getattr(labels, "ndim", 1) == 0:
        return False
    return all(
        isinstance(row, list | tuple | set | np.ndarray)
        and all(isinstance(name, str | bytes) for name in row)
        for row in labels
    )


def _as_array(labels: Any) -> np.ndarray:
    try:
        return np.asarray(labels)
    except ValueError:
        raise DvnError(
            "labels must be rows of equal length, or lists of names; got rows of different lengths"
        ) from None


def _flag_rows(labels: Any) -> np.ndarray:
    rows = _as_array(labels)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or not rows.size:
        raise DvnError(f"several labels must be a row of 0 and 1 an image; got shape {rows.shape}")
    if len(odd := np.argwhere(~np.isin(rows, (0, 1)))):
        row, at = odd[0]
        raise DvnError(
            "several labels must be a row of 0 and 1, or a list of names, for each image; "
            f"image {row} has {rows[row].tolist()[at]!r}"
        )
    return rows.astype(np.float32)
