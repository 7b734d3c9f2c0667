"""MNIST-style IDX files, packed or not."""

import math
import re
from pathlib import Path

import numpy as np

from dvn_tf.data.listing import TEST, TRAIN, Listing
from dvn_tf.data.readers.archives import decompress
from dvn_tf.data.readers.binary import numbered_listing, read_names
from dvn_tf.data.source import Source
from dvn_tf.errors import DvnError
from dvn_tf.images.files import visible
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.words import some

FILE = re.compile(r"(.*?)(train|t10k|test)[-_.](images|labels)[-_.]idx\d[-_.]ubyte(\.gz|\.xz)?")


def matches(folder: Path) -> bool:
    return bool(_files(folder))


def read(folder: Path, source: Source, progress: Progress) -> Listing:
    source.allow("IDX files")
    found = _files(folder)
    if len(sets := sorted({match[1] for match, _ in found})) > 1:
        raise DvnError(f'a folder may hold one set of IDX files; "{folder}" has {some(sets)}')
    # Reversed, so that an unpacked file wins over the packed one beside it.
    paths = {(TRAIN if m[2] == "train" else TEST, m[3]): path for m, path in reversed(found)}
    groups = []
    for part in sorted({part for part, _ in paths}):
        images, labels = paths.get((part, "images")), paths.get((part, "labels"))
        if images is None or labels is None:
            raise DvnError(
                f'IDX images and labels come in pairs; "{images or labels}" has no '
                f"{'labels' if images else 'images'} file beside it"
            )
        groups.append((images, _array(images, (3, 4)), _array(labels, (1,)), part))
    return numbered_listing(groups, read_names(folder / "classes.txt"))


def _files(folder: Path) -> list[tuple[re.Match[str], Path]]:
    names = (name for name, is_folder in visible(folder) if not is_folder)
    return [(match, folder / name) for name in names if (match := FILE.fullmatch(name.lower()))]


def _array(path: Path, ranks: tuple[int, ...]) -> np.ndarray:
    plain = decompress(path)
    with plain.open("rb") as file:
        head = file.read(4)
        if len(head) < 4 or head[:3] != b"\0\0\x08" or head[3] not in ranks:
            raise DvnError(
                f'"{path}" must be an IDX file of bytes with {ranks[0]} dimensions; '
                f'it starts with "{head.hex(" ")}"'
            )
        shape = tuple(int.from_bytes(file.read(4), "big") for _ in range(head[3]))
    start, size = 4 + 4 * len(shape), plain.stat().st_size
    if size != start + math.prod(shape) or 0 in shape:
        raise DvnError(
            f'"{path}" must have {start + math.prod(shape):,} bytes for its shape {shape}; '
            f"got {size:,}. It is cut short or damaged: fetch it again"
        )
    return np.asarray(np.memmap(plain, np.uint8, "r", start, shape))
