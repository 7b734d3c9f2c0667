"""Arrays and `tf.data` data sets from Python."""

import logging
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dvn_tf.data.answers import KINDS, ONE_CLASS, SEVERAL_LABELS, Kind
from dvn_tf.data.listing import (
    TRAIN,
    VAL,
    Arrays,
    Files,
    Listing,
    is_number,
    label_names,
)
from dvn_tf.data.readers.datasets import Spooled, as_rows, drain
from dvn_tf.errors import DvnError
from dvn_tf.images.pixels import channels_last
from dvn_tf.images.ranges import Values
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)


def read_memory(
    source: Any, class_names: Sequence[str] | None, target: str | None, known: tuple[str, ...]
) -> Listing:
    """Lists `(images, labels)` or a data set, or a training and a held-out one as a pair.

    With `class_names`, labels stay numbers, for the caller to name.
    """
    both = _is_pair(source) and all(_is_dataset(s) or _is_labelled(s) for s in source)
    groups, own_names, widths = [], [], []
    for given, part in zip(source if both else [source], (TRAIN, VAL), strict=False):
        if _is_dataset(given):
            images, labels, width = drain(given)
            own_names.append(getattr(given, "class_names", None))
            groups.append((images, labels, part))
            widths.append(width)
        elif _is_pair(given):
            groups.append((given[0], given[1], part))
            widths.append(0)
        else:
            raise DvnError(
                "a source must be a SOURCE string, a Path, (images, labels), a tf.data.Dataset, "
                f"or a training and a held-out one as a pair; got {type(given).__name__}"
            )
    # Only the rows that are not one-hot can show several labels.
    shown = [
        [row for row in labels if isinstance(row, list)] if width else labels
        for (_, labels, _), width in zip(groups, widths, strict=True)
    ]
    kind, owns = kind_of(shown, target), iter(own_names)
    for at, (images, labels, part) in enumerate(groups):
        if kind is ONE_CLASS:
            own = next(owns) if isinstance(images, Spooled) else None
            labels = label_names(labels, None if class_names else own)
        groups[at] = images, labels if kind is ONE_CLASS else as_rows(labels, widths[at]), part
    if kind is ONE_CLASS:
        _check_names(own_names, [set(labels) for _, labels, _ in groups], class_names)
    listing = array_listing(groups, kind, () if class_names else known)
    return replace(listing, layout="data from Python")


def kind_of(parts: Sequence[Any], target: str | None) -> Kind:
    """The kind that `target=` names, or else the one that these parts' labels show."""
    if target:
        return KINDS[target]
    return SEVERAL_LABELS if any(map(SEVERAL_LABELS.shows_in_array, parts)) else ONE_CLASS


def _check_names(own: list[Any], labels: list[set[str]], given: Sequence[str] | None) -> None:
    """Keras numbers each folder's classes anew, and `prefetch` and `map` drop the names."""
    numbered = [all(map(is_number, each)) for each in labels]
    remedy = "Set each data set's own, as in prefetched.class_names = original.class_names"
    if given:
        named = [list(names) for names in own if names is not None]
        if any(
            names != named[0] or (names != list(given) and set(names) & set(given))
            for names in named
        ):
            raise DvnError(
                f"class_names must follow the data sets' own numbers; got {some(given)} for "
                f"{' and '.join(map(some, named))}. Leave class_names out"
            )
        first = {str(number) for number in range(len(labels[-1]))}
        if len(own) == 2 and own[1] is None and labels[1] == first and first < labels[0]:
            raise DvnError(
                f"the held-out data set has {len(first)} of the {len(labels[0])} classes, so its "
                f"numbers may mean other classes than class_names says. {remedy}"
            )
    elif len(own) == 2 and own.count(None) == 1 and numbered[own.index(None)]:
        raise DvnError(
            "both data sets need class names, or neither; one has lost them, as happens in "
            f"prefetch() and map(). Pass class_names=[...]. Or else: {remedy}"
        )
    elif None in own and all(numbered):
        _log.warning(
            "The data set has no class names, so its classes are named by number. prefetch() and "
            "map() drop those of Keras: pass class_names=[...] to keep them."
        )


def array_listing(
    groups: Sequence[tuple[Any, Any, int]],
    kind: Kind,
    known: tuple[str, ...],
    files: Sequence[Path] = (),
) -> Listing:
    """Joins (images, labels, part) groups."""
    images = [np.asarray(g[0]) if hasattr(g[0], "__array__") else g[0] for g in groups]
    for group, (_, given, _) in zip(images, groups, strict=True):
        count, labelled = (len(each) if _is_many(each) else 0 for each in (group, given))
        if count != labelled or not count:
            raise DvnError(
                "there must be images, each with one label; "
                f"got {count:,} images and {labelled:,} labels"
            )
    classes, labels, _ = kind.from_arrays([given for _, given, _ in groups], known)
    parts = np.repeat([part for _, _, part in groups], [len(group) for group in images])
    if all(isinstance(group[0], str | os.PathLike) for group in images):
        # Not cached: no location says which entry a later list of files would replace.
        loose = _LooseFiles([str(path) for group in images for path in group])
        return Listing(loose, classes, labels, parts, target=kind.name)
    each, values = [Values.of(_pieces(group)) for group in images], Values()
    if len({seen.run_to_one for seen in each}) > 1:
        raise DvnError(
            "training and held-out pixels must share one range; got 0 to 1 in one part, and "
            "larger values or integers in another"
        )
    for seen in each:
        values.include(seen)
    return Listing(Arrays(images, files, values), classes, labels, parts, target=kind.name)


class _LooseFiles(Files):
    def stamp(self, rows: np.ndarray) -> None:
        return None


def _pieces(images: Any) -> Iterator[np.ndarray]:
    """All the values, a few images at a time, after checking the images' shapes."""
    if isinstance(images, np.ndarray) and images.dtype != object:
        channels_last(images[0])
        # Only the last axis of one image can be taken for its channels.
        batch = images[..., None] if images.ndim == 3 else images
        yield from (batch[start : start + 64] for start in range(0, len(images), 64))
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
