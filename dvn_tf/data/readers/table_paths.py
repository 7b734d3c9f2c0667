"""The one way to find the images that records name."""

import filecmp
import itertools
import os
import re
import unicodedata
import urllib.parse
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dvn_tf.data.listing import class_name
from dvn_tf.data.readers.file_filter import FileFilter
from dvn_tf.data.readers.masks import photo_behind
from dvn_tf.data.readers.names import AUXILIARY, part_in
from dvn_tf.data.readers.tree import Folder
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

_UPLOAD_PREFIX = re.compile("^[0-9a-f]{8}-")  # Label Studio's


class Ambiguous(DvnError):
    """A name that a table gives once belongs to several different images."""


class ImageReference(NamedTuple):
    """A table's cell, with the label and the part that may tell namesakes apart."""

    cell: str
    label: str
    part: int | None


def as_written(root: Path, cell: str, chosen: FileFilter | None = None) -> str:
    """The file that a cell means. Accents may be stored either way, and an id has no extension."""
    slashed = cell.replace("\\", "/")
    spellings = [slashed, cell, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    endings = ("", ".jpg", ".png", ".jpeg", ".JPG", ".JPEG", ".tif")
    # The file system's own encoding may be ASCII, where names on disk are still UTF-8.
    spellings += [os.fsdecode(spelling.encode(errors="replace")) for spelling in spellings]
    filtered_out = None
    for ending in endings:
        for spelling in dict.fromkeys(spellings):
            if os.path.isfile(file := os.path.join(root, spelling + ending)):  # noqa: PTH113, PTH118
                if ending == ".png" and not (chosen and chosen.include):
                    file = photo_behind(file)
                if not ending or not chosen or chosen.keeps(file):
                    return str(Path(file))
                filtered_out = filtered_out or file
    return str(Path(filtered_out or Path(root, slashed)))


def find_images(
    references: Sequence[ImageReference],
    written: list[str],
    top: Folder,
    table: Path,
    chosen: FileFilter,
) -> list[str]:
    """Each file where it is `written`, or else its one best match below `top`.

    A file with no match keeps its written path, for decoding to report as missing.
    """
    there = list(map(os.path.isfile, written))
    if all(there):
        return written
    matches = _matches(references, top, chosen)
    # A kind of match that is second best for one row, such as a thumbnail, is none for any row.
    second_best = {
        (os.path.dirname(row.cell), os.path.dirname(file), rank)  # noqa: PTH120
        for row, ranks in zip(references, matches, strict=True)
        for file, rank in ranks.items()
        if rank[:-3] < max(ranks.values())[:-3]
    }
    files, some_there = list(written), any(there)
    for at, (row, ranks) in enumerate(zip(references, matches, strict=True)):
        folder = os.path.dirname(row.cell)  # noqa: PTH120
        if there[at] or (some_there and folder and Path(written[at]).parent.is_dir()):
            continue
        best = [file for file, rank in ranks.items() if rank == max(ranks.values())]
        best = [f for f in best if (folder, os.path.dirname(f), ranks[f]) not in second_best]  # noqa: PTH120
        if not all(filecmp.cmp(best[0], other, shallow=False) for other in best[1:]):
            is_once = sum(other.cell == row.cell for other in references) == 1
            raise (Ambiguous if is_once else DvnError)(
                f'a row must name one image; "{row.cell}" in "{table}" could be {some(best, 4)}. '
                "Give the images' folder with ,root=FOLDER, or write their folders in the table"
            )
        files[at] = best[0] if best else files[at]
    if files == written and not some_there:
        raise DvnError(
            f'none of the files of "{table}", such as "{references[0].cell}", is in or below '
            f'"{top.path}". Give the images\' folder with ,root=FOLDER, unpacked if it is an '
            "archive, or their column with ,path_column=NAME"
        )
    return files


def _matches(
    references: Sequence[ImageReference], top: Folder, chosen: FileFilter
) -> list[dict[str, tuple[int, ...]]]:
    """For each row, the images of its name, each with a rank.

    The rank says how well the image's folders agree with the row, and in its last three places how
    well its name does, and whether the filter keeps it.
    """
    index: dict[str, list[str]] = {}
    places: dict[str, tuple[list[str], set[int | None], bool]] = {}
    for image in top.images(strict=False):
        folder, name = os.path.split(image)
        for key in {_key(name), _key(name.rpartition(".")[0])}:
            index.setdefault(key, []).append(image)
        if folder not in places:
            names = Path(folder).relative_to(top.path).parts
            parts = {part_in(name)[0] for name in names} - {None}
            places[folder] = list(map(_key, names)), parts, any(map(AUXILIARY.fullmatch, names))
    paths = [_path_components(row.cell) for row in references]
    named = [index.get(p[-1]) or index.get(_UPLOAD_PREFIX.sub("", p[-1]), []) for p in paths]
    # One folder at the top that has nearly all the images is their home, whatever lies deeper.
    counts = Counter(os.path.dirname(file) for files in named for file in files)  # noqa: PTH120
    shallow = [folder for folder in counts if len(places[folder][0]) <= 1]
    homes = [folder for folder in shallow if len(shallow) == 1 or not places[folder][0]]
    homes = [folder for folder in homes if counts[folder] >= 0.8 * len(references)]

    def rank(row: ImageReference, steps: list[str], file: str) -> tuple[int, ...]:
        folder, name = os.path.split(file)
        names, parts, is_auxiliary = places[folder]
        shared = sum(itertools.takewhile(bool, map(str.__eq__, names[::-1], steps[-2::-1])))
        hints = (row.part in parts, _key(row.label) in names, not is_auxiliary, folder in homes)
        return (
            shared,
            *hints,
            row.cell.endswith((name, name.rpartition(".")[0])),
            not chosen or chosen.keeps(file),
            name[-4:] == ".jpg",
        )

    return [
        {file: rank(row, steps, file) for file in files}
        for row, steps, files in zip(references, paths, named, strict=True)
    ]


def _path_components(cell: str) -> list[str]:
    """The folders and the name in a path or an address, such as /data/local-files/?d=a/1.jpg."""
    if "://" in cell or cell.startswith("/data/"):
        cell = urllib.parse.unquote(cell.replace("?d=", "").partition("?")[0])
    return list(map(_key, re.split(r"[/\\]", cell)))


def _key(name: str) -> str:
    """Servers and Windows change a name's case and its spaces."""
    return class_name(name).casefold().replace(" ", "_")
