"""Finds the labelled photo that an unlabelled one is a copy, a near-copy or a group-mate of.

Every pair is compared, and no chain is followed, so the time grows in step with the unlabelled
photos, and a large folder cannot crowd a near-copy out.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path

import numpy as np

from dvn_tf.data import groups, neighbours
from dvn_tf.data.decoding import thumbnail_of
from dvn_tf.data.labelled import Split
from dvn_tf.data.near_copies import FARTHEST, GAP, MOST_OF_A_CLASS, NEAR, SAME
from dvn_tf.data.source import Source
from dvn_tf.spec.progress import Progress

_BLOCK, _MOST_PAIRS = 512, 2**23


def find_relatives(
    images: Split, labelled: Split, source: Source, progress: Progress, folder: str = ""
) -> np.ndarray:
    """For each image, the position of a relative among the `labelled` ones of `source`, or -1.

    `folder` is where the images lie. As within a source, `group_by=none` leaves only exact copies.
    """
    found = [
        _matches(images.digests[:, n].tolist(), labelled.digests[:, n].tolist()) for n in (0, 1)
    ]
    if source.group_by not in (None, "none"):
        ours = _captures(images.names, source.group_by, Source(folder))
        found.append(_matches(ours, _captures(labelled.names, source.group_by, source)))
    if source.group_by != "none" and len(labelled):
        found += [_by_origin(images, labelled), _by_content(images, labelled, progress)]
    first = np.argmax(np.stack(found) >= 0, axis=0)
    return np.stack(found)[first, np.arange(len(images))]


def _matches(ours: Iterable[Hashable], theirs: Iterable[Hashable]) -> np.ndarray:
    position = {key: at for at, key in enumerate(theirs) if key is not None}
    return np.array([position.get(key, -1) for key in ours], np.intp)


def _captures(names: Sequence[str] | np.ndarray, regex: str, source: Source) -> list[str | None]:
    pattern = re.compile(regex)
    matches = (pattern.search(groups.relative_path(name, source)) for name in names)
    return [(match and match[min(pattern.groups, 1)]) or None for match in matches]


def _by_origin(images: Split, labelled: Split) -> np.ndarray:
    """By names that tell the video of a frame, unless that "video" is most of a class."""
    ours, theirs = ([groups.video_of(Path(n).stem) for n in s.names] for s in (images, labelled))
    named, sizes = _matches(theirs, theirs), np.bincount(labelled.strata)
    pairs = (named + 1) * len(sizes) + labelled.strata
    _, pair, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    is_class = counts[pair] > MOST_OF_A_CLASS * sizes[labelled.strata]
    return _matches(
        ours, (None if drop else key for key, drop in zip(theirs, is_class, strict=True))
    )


def _by_content(images: Split, labelled: Split, progress: Progress) -> np.ndarray:
    """The nearest photo, if it stands out from the rest, or is near and has few look-alikes."""
    family = labelled.leak_groups()
    order = np.argsort(family, kind="stable")
    starts = np.flatnonzero(np.diff(family[order], prepend=-1))
    known = np.concatenate([_describe(labelled, rows) for rows in _blocks(order, _BLOCK)])
    found = []
    for rows in _blocks(np.arange(len(images)), min(_BLOCK, _MOST_PAIRS // len(known) + 1)):
        ours = _describe(images, rows)
        distances = np.hstack([neighbours.distances(ours, each) for each in _blocks(known, _BLOCK)])
        # A group counts once, or the frames of one video would pass for look-alikes.
        by_group = np.sort(np.minimum.reduceat(distances, starts, axis=1))
        nearest = np.maximum(by_group[:, 0], SAME)
        crowd = by_group[:, min(neighbours.NEIGHBOURS - 1, len(starts) // 2)]
        stands_out = nearest <= np.minimum(crowd / GAP, FARTHEST)
        is_copy = stands_out | ((nearest <= NEAR) & ((crowd > NEAR) | (len(starts) == 1)))
        found.append(np.where(is_copy, order[distances.argmin(axis=1)], -1))
        progress("Finding near-copies", int(rows[-1]) + 1, len(images))
    return np.concatenate(found)


def _describe(images: Split, rows: np.ndarray) -> np.ndarray:
    small = np.frombuffer(b"".join(map(thumbnail_of, images.take(rows))), np.uint8)
    side = round((len(small) / len(rows)) ** 0.5)
    return neighbours.describe(small.reshape(-1, side, side))


def _blocks(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]
