"""Which images belong together: by `group_by=`, by their names, and by their content."""

import dataclasses
import hashlib
import os
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from dvn_tf.data import cache
from dvn_tf.data.labelled import IndexedImages
from dvn_tf.data.listing import Listing
from dvn_tf.data.near_copies import MOST_OF_A_CLASS, NearCopies, find_near_copies
from dvn_tf.data.neighbours import nearest
from dvn_tf.data.sides import families
from dvn_tf.data.source import Source
from dvn_tf.errors import DvnError
from dvn_tf.spec.progress import Progress

# Roboflow's versions of one photo, whatever was done to them.
_ROBOFLOW = re.compile(r"(.+)\.rf\.[0-9a-z]{16,}", re.IGNORECASE)
# What people and tools add to a copy's name: 7_aug_2, 7_flipped, 7_rot90, "7 - Copy (2)".
_EDITED = re.compile(
    r"([ _-]+(aug|augmented|flip|flipped|[hv]flip|mirrored|rot|rotated|copy)[ _(-]*\d*\)?)+$",
    re.IGNORECASE,
)
# A video's frames: clip3_frame_0012, or Roboflow's clip3_mp4-12_jpg.
_FRAME = re.compile(r"(.+?)[ _.-]+(?:frame|mp4|mov|avi|mkv)[ _-]*\d+", re.IGNORECASE)


def with_path_groups(listing: Listing, source: Source) -> Listing:
    """Adds the groups of `group_by=REGEX` to those of a table's column."""
    if source.group_by in (None, "none"):
        return listing
    pattern = re.compile(source.group_by)
    paths = [
        relative_path(name, source)
        for name in listing.names(range(len(listing.labels)), source.location)
    ]
    found = [match and match[min(pattern.groups, 1)] for match in map(pattern.search, paths)]
    if not any(found):
        raise DvnError(
            f'group_by must match the paths within the source, such as "{paths[0]}"; got '
            f"{source.group_by}, which matches none. Put parentheses around the part that a "
            "group shares"
        )
    names = [name or "" for name in found]
    if listing.groups:
        column = listing.groups
        family = families(listing.group_numbers, _numbered(found))
        names = [names[first] or column[first] for first in family.tolist()]
    return dataclasses.replace(listing, groups=names)


def group_near_copies(
    names: Sequence[str],
    labels: np.ndarray,
    given: np.ndarray,
    thumbnails: IndexedImages,
    purpose: str | None,
    progress: Progress,
) -> NearCopies:
    """Extends the `given` groups, in which -1 is none. With a `purpose`, the result is cached."""

    def compute() -> dict[str, Any]:
        known = families(given, *_name_groups(names, labels))
        found = find_near_copies(*nearest(thumbnails, labels, progress), labels, known)
        in_group = (np.bincount(found.groups)[found.groups] > 1) | (given >= 0)
        groups = np.where(in_group, found.groups, -1)
        return {"groups": groups.tolist(), "twins": found.twins.tolist(), "alike": found.alike}

    stamp = None
    if purpose:
        arrays = (*thumbnails.arrays, thumbnails.rows, labels, given)
        stamp = cache.digest([*names, *(hashlib.sha256(each.data).digest() for each in arrays)])
        thumbnails.free_mapped_pages()
    found = cache.cached_json(("near-copies", purpose), stamp, compute)
    return NearCopies(np.array(found["groups"], np.int32), np.array(found["twins"]), found["alike"])


def _name_groups(names: Sequence[str], labels: np.ndarray) -> list[np.ndarray]:
    """Three keys for each image, or -1: Roboflow's original, any other original, and its video."""
    stems = [os.path.splitext(os.path.basename(name))[0] for name in names]  # noqa: PTH119, PTH122
    classes = labels.tolist()
    # A name such as 1.jpg may be another photo in another class.
    versions = _numbered(
        match and (label, match[1])
        for label, match in zip(classes, map(_ROBOFLOW.fullmatch, stems), strict=True)
    )
    # A name that is not marked as a copy links only within its folder, as folders repeat names.
    originals = _numbered(
        (os.path.dirname(name), label, _EDITED.sub("", stem))  # noqa: PTH120
        for name, label, stem in zip(names, classes, stems, strict=True)
    )
    videos = _numbered(map(video_of, stems))
    return [versions, *(_without_classes(key, labels) for key in (originals, videos))]


def video_of(stem: str) -> str | None:
    """The video that a file's name says it is a frame of, if any."""
    match = _FRAME.match(stem)
    return match[1] if match else None


def _without_classes(key: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Drops the keys that name most of a class, as "cat" does in cat_aug_1 or cat_frame_1."""
    pairs = (key + 1) * (int(labels.max()) + 1) + labels
    _, pair, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    too_many = counts[pair] > MOST_OF_A_CLASS * np.bincount(labels)[labels]
    return np.where(np.isin(key, key[too_many]), -1, key)


def _numbered(keys: Iterable[Hashable]) -> np.ndarray:
    """A number for each different key, and -1 for an empty one."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) if key else -1 for key in keys])


def relative_path(name: str, source: Source) -> str:
    """A path from the source's folder or archive on, with forward slashes."""
    for folder in (source.root, source.location, os.path.dirname(source.location)):  # noqa: PTH120
        if folder and name.startswith(folder + os.sep):
            name = name[len(folder) + 1 :]
            break
    return name.replace(os.sep, "/")
