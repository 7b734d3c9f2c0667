"""Finds each image's most similar images, in about linear time.

Similarity is the correlation of two thumbnails' fine detail. The detail is rounded to small whole
numbers, whose products float32 sums exactly, so the result does not depend on the BLAS library.
"""

from collections.abc import Iterator
from typing import IO

import numpy as np
from scipy.ndimage import gaussian_filter

from dvn_tf.data import cache
from dvn_tf.data.labelled import IndexedImages
from dvn_tf.spec.progress import Progress

NEIGHBOURS = 16
_BLOCK = 512  # Images are compared with all the others of a block of at most this many.
_ALL_PAIRS = 3000  # Up to here, comparing every pair costs no more than the rounds do.
_ROUNDS = 6
_MOST_CENTRES = 64
_LENGTH = 1000  # of a descriptor
_STEPS = 10_000  # of the similarity, from 0 to 1


def nearest(
    thumbnails: IndexedImages, labels: np.ndarray, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Each image's neighbours [n, k], nearest first, and their distances: 1 less the similarity.

    A mirrored image is as near as the image itself. A missing neighbour has the distance 1.
    """
    count = len(thumbnails)
    # A key holds a similarity and an image's number, so sorting breaks ties alike everywhere.
    keys = np.zeros((count, NEIGHBOURS), np.int64)
    with cache.scratch_file() as file:
        descriptors, usable = _describe_all(thumbnails, file)
        total, done = len(usable) * (1 if len(usable) <= _ALL_PAIRS else _ROUNDS), 0
        for rows, others in _blocks(descriptors, usable, labels):
            similarity = _similarity(descriptors[rows], descriptors[others])
            similarity[rows[:, None] == others] = 0
            keys[rows] = _best(keys[rows], similarity.astype(np.int64) * count + others)
            done += len(rows)
            progress("Finding near-copies", done, total)
    return keys % count, 1 - np.minimum(keys // count / _STEPS, 1)


def describe(thumbnails: np.ndarray) -> np.ndarray:
    """The detail of grey squares [n, s, s], as int8 [n, s - 1, s - 1] of one length.

    The derivative across and then down ignores the level and upright edges that look-alike
    products share. Dividing by the local contrast ignores exposure, and lets the faint marks that
    tell one object from another count as much as its outline.
    """

    def blur(images: np.ndarray, sigma: float) -> np.ndarray:
        return gaussian_filter(images, (0, sigma, sigma), truncate=3)

    detail = 8 * np.diff(np.diff(blur(thumbnails.astype(np.float32), 1), axis=1), axis=2)
    detail /= np.sqrt(blur(detail**2, 2) + 1)
    length = np.sqrt(np.square(detail, dtype=float).sum(axis=(1, 2), keepdims=True))
    scaled = np.where(length >= 1, detail * (_LENGTH / np.maximum(length, 1)), 0)
    return np.rint(scaled).clip(-127, 127).astype(np.int8)


def distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of each pair of descriptors, 1 less their similarity. A blank one is far from all."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1 - np.minimum(np.nan_to_num(_similarity(first, second)) / _STEPS, 1)


def _describe_all(thumbnails: IndexedImages, file: IO[bytes]) -> tuple[np.ndarray, np.ndarray]:
    """The descriptors, which wait on the disk, and the rows of the images that are not blank."""
    has_detail = []
    for start in range(0, len(thumbnails), _BLOCK):
        batch = describe(thumbnails[np.arange(start, min(start + _BLOCK, len(thumbnails)))])
        has_detail.append(batch.any(axis=(1, 2)))
        file.write(batch.tobytes())
    file.flush()
    descriptors = np.memmap(file, np.int8, "r", shape=(len(thumbnails), *batch.shape[1:]))
    return np.asarray(descriptors), np.flatnonzero(np.concatenate(has_detail))


def _similarity(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of each pair of descriptors, from 0 to _STEPS. Mirroring changes the derivative's sign."""
    a, b, mirrored = (
        each.astype(np.float32).reshape(len(each), -1)
        for each in (first, second, -second[:, :, ::-1])
    )
    products = np.maximum(a @ b.T, a @ mirrored.T).clip(min=0)
    lengths = [np.sqrt(np.einsum("ij,ij->i", each, each)) for each in (a, b)]
    return np.rint(products * (_STEPS / lengths[0][:, None]) / lengths[1])


def _best(known: np.ndarray, found: np.ndarray) -> np.ndarray:
    """In each row, the largest different keys, from the largest down."""
    if found.shape[1] > NEIGHBOURS:
        found = np.partition(found, -NEIGHBOURS)[:, -NEIGHBOURS:]
    keys = np.sort(np.concatenate([known, found], axis=1))
    keys[:, :-1][keys[:, :-1] == keys[:, 1:]] = 0
    return np.sort(keys)[:, : -NEIGHBOURS - 1 : -1]


def _blocks(
    descriptors: np.ndarray, rows: np.ndarray, labels: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of some rows and the rows to compare them with."""
    if len(rows) <= _ALL_PAIRS:
        yield from ((block, rows) for block in _in_order(rows))
        return
    # Frames and exposures are usually listed one after the other, and are of one class.
    by_class = rows[np.argsort(labels[rows], kind="stable")]
    for start in range(0, len(rows), _BLOCK):
        yield by_class[start : start + _BLOCK], by_class[max(start - 32, 0) : start + _BLOCK + 32]
    random = np.random.RandomState(0)  # Its stream is the same in every NumPy version.
    classes = np.split(by_class, np.flatnonzero(np.diff(labels[by_class])) + 1)
    for number in range(1, _ROUNDS):
        for part in classes if number % 2 == 0 else [rows]:
            yield from ((block, block) for block in _clusters(descriptors, part, random))


def _clusters(
    descriptors: np.ndarray, rows: np.ndarray, random: np.random.RandomState
) -> Iterator[np.ndarray]:
    """Divides rows by their nearest of a few random images, until every part fits a block."""
    if len(rows) <= _BLOCK:
        yield rows
        return
    count = min(_MOST_CENTRES, 2 * len(rows) // _BLOCK + 1)
    centres = descriptors[random.choice(rows, count, replace=False)]
    closest = np.concatenate(
        [_similarity(descriptors[block], centres).argmax(axis=1) for block in _in_order(rows)]
    )
    for centre in np.unique(closest):
        part = rows[closest == centre]
        if len(part) > 0.9 * len(rows):  # They are too alike to be divided in this way.
            yield from _in_order(part)
        else:
            yield from _clusters(descriptors, part, random)


def _in_order(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[start : start + _BLOCK] for start in range(0, len(rows), _BLOCK))
