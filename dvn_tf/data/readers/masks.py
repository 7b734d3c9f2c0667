"""Finds the segmentation masks among photos, by their names and their pixels together.

Neither is enough alone: a class may be called "mask", and its images may be black and white.
"""

import enum
import functools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import ndimage

from dvn_tf.data.readers.records import Records
from dvn_tf.errors import DvnError
from dvn_tf.images.pixels import opened

MASKS = "masks of other images (include=* keeps them)"
_MASK_WORDS = frozenset(
    {"mask", "gt", "groundtruth", "truth", "seg", "segmentation", "trimap", "matte"}
)
# These also occur in the names of ordinary photos.
_VAGUE_WORDS = frozenset({"label", "annotation", "anno", "ann", "depth", "alpha", "outline"})
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_DIGITS = re.compile(r"\d+")
_LAST_WORD = re.compile(r"[\s_.-]+[^\s_.-]*$")
_FIRST_WORD = re.compile(r"^[^\s_.-]*[\s_.-]+")
_SAMPLE = 5
T = TypeVar("T")


class _Content(enum.IntEnum):
    """What an image's pixels look like, in rising likeness to a mask."""

    PHOTO = 0
    FLAT_COLOURS = 1
    FLAT_GREYS = 2


class _Pixels(NamedTuple):
    content: _Content
    size: tuple[int, int]
    is_grey: bool = False
    is_line_drawing: bool = False


class _File(NamedTuple):
    path: str
    folder: str
    stem: str
    suffix: str
    mask_words: frozenset[str]


_Inspect = Callable[[str], _Pixels]
_Pair = tuple[_File, list[_File]]  # An image, and the photos whose mask it may be.


def leave_out_masks(records: Records, root: str, *, whole_classes: bool) -> None:
    """Removes masks from the records. With `whole_classes`, a class may consist of masks."""
    classes: dict[tuple[int, str], list[_File]] = defaultdict(list)
    for path, label, part in zip(records.files, records.labels, records.parts, strict=True):
        folder, _, name = path.rpartition(os.sep)
        stem, _, suffix = name.rpartition(".") if "." in name else (name, "", "")
        words = _mask_words(folder.removeprefix(root)) | _mask_words(_DIGITS.sub("0", stem))
        classes[part, label].append(_File(path, folder, stem.lower(), suffix.lower(), words))
    inspect = functools.cache(_inspect)
    masks = {mask for files in classes.values() for mask in _masks_in_class(files, inspect)}
    if whole_classes:
        for part in set(records.parts):
            in_part = [files for (own, _), files in classes.items() if own == part]
            masks.update(_classes_of_masks(in_part, inspect))
    records.remove(MASKS, masks)


def photo_behind(png: str) -> str:
    """The photo of this name in another format, if the PNG is its mask. Otherwise the PNG."""
    for suffix in (".jpeg", ".JPG", ".JPEG", ".tif", ".tiff", ".bmp", ".webp"):
        photo = png.removesuffix(".png") + suffix
        if os.path.isfile(photo) and _inspect(png).content > _inspect(photo).content:  # noqa: PTH113
            return photo
    return png


def _masks_in_class(files: list[_File], inspect: _Inspect) -> Iterator[str]:
    """Judges each series of like-named files by a sample, so that few images are opened."""
    shared = frozenset.intersection(*(file.mask_words for file in files))
    photos = [file for file in files if file.mask_words == shared]
    index = _index(photos)
    series: dict[tuple[object, ...], list[_Pair]] = defaultdict(list)
    unpaired = []
    for file in files:
        partners, words = _partners(file, index), file.mask_words - shared
        if partners or words:
            extra = file.stem.replace(partners[0].stem, "") if partners and not words else ""
            letters = "".join(_WORD.findall(extra))
            series[file.folder, file.suffix, words, letters].append((file, partners))
        else:
            unpaired.append(file)
    found: list[_Pair] = []
    for pairs in series.values():
        if words := pairs[0][0].mask_words - shared:
            if _are_named_masks(pairs, photos, inspect):
                found += pairs
            elif words & _MASK_WORDS and not shared:
                _refuse_if_paired(pairs, len(files))
        elif len(pairs) > 1 or pairs[0][0].stem.startswith(pairs[0][1][0].stem):
            # One pair of like names may be chance, unless the one name extends the other.
            found += pairs if all(_is_mask_of(*pair, inspect) for pair in _sample(pairs)) else []
    yield from (file.path for file, _ in found)
    # A mask stays one when its photo has been deleted.
    places = {(file.folder, file.suffix) for file, _ in found}
    have_masks = {photo for _, partners in found for photo in partners}
    for file in unpaired:
        is_suspect = (file.folder, file.suffix) in places and file not in have_masks
        if is_suspect and _is_mask_of(file, found[0][1], inspect, any_size=True):
            yield file.path


def _are_named_masks(pairs: list[_Pair], photos: list[_File], inspect: _Inspect) -> bool:
    """Whether the pixels bear out names such as 1_mask.png or gt/1.png."""
    for file, partners in _sample(pairs):
        own, others = inspect(file.path), [inspect(photo.path) for photo in partners or photos[:3]]
        is_flatter = any(own.content > other.content for other in others)
        is_greyer = own.is_grey and not all(other.is_grey for other in others)
        is_flat = own.content > _Content.PHOTO and bool(file.mask_words & _MASK_WORDS)
        if not (is_flatter or (partners and (is_flat or is_greyer))):
            return False
    return True


def _refuse_if_paired(pairs: list[_Pair], class_size: int) -> None:
    paired = [(file, partners[0]) for file, partners in pairs if partners]
    if 4 * len(paired) >= class_size:
        raise DvnError(
            f'a class must hold photos, and not their masks; "{paired[0][0].path}" is named like '
            f'a mask of "{paired[0][1].path}", but looks like a photo. Leave such files out with '
            "a pattern, as in ,exclude=*_mask.*, or keep them with ,include=*"
        )


def _classes_of_masks(classes: list[list[_File]], inspect: _Inspect) -> Iterator[str]:
    """The files of folders such as masks/ or cat_gt/, which stand beside the class folders."""
    suspects = [files for files in classes if all(inspect(f.path).content for f in _sample(files))]
    if not suspects or len(suspects) == len(classes):
        return
    in_suspects = {file for files in suspects for file in files}
    index = _index([file for files in classes for file in files if file not in in_suspects])
    for files in suspects:
        pairs = [(file, partners) for file in files if (partners := _partners(file, index))]
        if 2 * len(pairs) <= len(files):
            continue
        words = frozenset.intersection(*(file.mask_words for file in files))
        # Classes that each count their images from 1 share names by chance.
        folders = Counter(partners[0].folder for _, partners in pairs if len(partners) == 1)
        spans_classes = len(folders) > 1 and folders.total() == len(pairs)
        any_size = bool(words & _MASK_WORDS)
        if (words or spans_classes) and all(
            _is_mask_of(*pair, inspect, any_size=any_size) for pair in _sample(pairs)
        ):
            yield from (file.path for file in files)


def _is_mask_of(
    file: _File, photos: list[_File], inspect: _Inspect, *, any_size: bool = False
) -> bool:
    own = inspect(file.path)
    if own.content == _Content.PHOTO:
        return False
    return any(
        own.content > inspect(photo.path).content
        and (any_size or own.size == inspect(photo.path).size)
        and (photo.folder == file.folder or not own.is_line_drawing)
        for photo in photos
    )


def _index(photos: list[_File]) -> dict[object, list[_File]]:
    """The photos by name, and by the numbers in their names."""
    index: dict[object, list[_File]] = defaultdict(list)
    for photo in photos:
        index[photo.stem].append(photo)
        index[_numbers(photo.stem)].append(photo)
    return index


def _partners(file: _File, index: dict[object, list[_File]]) -> list[_File]:
    """A few other files whose name is this one's, less a word or two, or has its numbers."""
    shorter = _LAST_WORD.sub("", file.stem)
    keys = [file.stem, shorter, _LAST_WORD.sub("", shorter), _FIRST_WORD.sub("", file.stem)]
    for key in filter(None, [*keys, _numbers(file.stem)]):
        if others := [other for other in index.get(key, [])[:4] if other is not file]:
            return others
    return []


def _numbers(stem: str) -> tuple[str, ...]:
    return tuple(_DIGITS.findall(stem))


@functools.lru_cache(maxsize=4096)
def _mask_words(name: str) -> frozenset[str]:
    words = {word.lower().removesuffix("s") for word in _WORD.findall(name)}
    return frozenset(words & (_MASK_WORDS | _VAGUE_WORDS))


def _sample(items: list[T]) -> list[T]:
    return items[:: len(items) // _SAMPLE + 1]


def _inspect(path: str) -> _Pixels:
    """A mask consists of flat regions. An unreadable file is a photo, for decoding to report."""
    try:
        with opened(path) as image:
            size, mode, is_jpeg = image.size, image.mode, image.format in ("JPEG", "MPO")
            image.draft(None, (256, 256))
            pixels = np.atleast_3d(np.asarray(image if mode[0] in "IF" else image.convert("RGB")))
    except DvnError:
        return _Pixels(_Content.PHOTO, (0, 0))
    rows = pixels[:: len(pixels) // 64 + 1].astype(np.float32)
    is_grey = bool(np.ptp(rows, axis=2).max() <= (8 if is_jpeg else 0))
    content = _Content.PHOTO
    if is_jpeg:  # Compression leaves noise around the edges of black and white regions.
        is_two_tone = ((rows < 32) | (rows > 223)).mean() > 0.95
        if is_grey and is_two_tone and ((rows < 3) | (rows > 252)).mean() > 0.6:
            content = _Content.FLAT_GREYS
    elif (edges := (rows[:, 1:] != rows[:, :-1]).any(axis=2).sum() / rows[..., 0].size) < 0.25:
        colours = np.unique(rows.reshape(-1, rows.shape[2]), axis=0, return_counts=True)[1]
        # Handwriting is flat too, but has many shades along its strokes.
        has_few_shades = np.sort(colours)[-8:].sum() > 0.98 * colours.sum() or edges < 0.05
        if is_grey and has_few_shades:
            content = _Content.FLAT_GREYS
        elif not is_grey and len(colours) <= 64 and (mode == "P" or len(colours) > 1):
            content = _Content.FLAT_COLOURS
    ink = pixels[..., 0] < 128
    is_thin = content and ink.mean() < 0.25 and ndimage.binary_erosion(ink).sum() < ink.sum() / 2
    return _Pixels(content, size, is_grey, bool(is_thin))
