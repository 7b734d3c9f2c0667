"""Images in one folder for each class, perhaps below train/ and val/ or test/."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dvn_tf.data.listing import PARTS, TRAIN, Files, Listing, class_name, index_labels
from dvn_tf.errors import DvnError
from dvn_tf.images.files import is_image, visible, walk, warn_of_others
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)
_FILLERS = ("", "set", "data", "dataset", "split", "seg", "images", "image", "imgs", "img")


def contents(folder: Path) -> tuple[list[Path], list[Path]]:
    """A folder's visible subfolders and files. A link back up the tree is neither."""
    entries, real = visible(folder), folder.resolve()
    subfolders = (folder / name for name, is_folder in entries if is_folder)
    return (
        [sub for sub in subfolders if not real.is_relative_to(sub.resolve())],
        [folder / name for name, is_folder in entries if not is_folder],
    )


def has_classes(folder: Path) -> bool:
    """Whether folders can be what labels the images here, rather than a table beside them."""
    subfolders = _subfolders(folder)
    if _are_parts(subfolders):
        subfolders = [c for s in subfolders if _part(s) == TRAIN for c in _subfolders(_inner(s))]
    return len(subfolders) > 1


def read_classes(folder: Path) -> Listing:
    """Lists every image below each class folder."""
    paths: list[str] = []
    names: list[str] = []
    counts: list[int] = []
    parts: list[int] = []
    others: list[str] = []
    for root, part in _roots(folder):
        subfolders, files = contents(root)
        loose = [str(file) for file in files if is_image(str(file))]
        if part == TRAIN and not subfolders:
            tables = [f.name for f in contents(folder)[1] if f.suffix.lower() in (".csv", ".tsv")]
            raise DvnError(
                f'images must be in one subfolder for each class; "{root}" has {len(loose)} images '
                "and no subfolders. Sort them into class folders, or give a label table as the "
                "source" + (f", such as {some(tables)}" if tables else "")
            )
        warn_of_loose(loose)
        if broken := [file for file in files if not os.path.exists(file)]:  # noqa: PTH110
            _log.warning("Left out links that lead nowhere: %s.", some(broken))
        for subfolder in subfolders:
            before = len(paths)
            for path in walk(subfolder):
                (paths if is_image(path) else others).append(path)
            if part == TRAIN or len(paths) > before:
                names.append(class_name(subfolder.name) or repr(subfolder.name))
                counts.append(len(paths) - before)
                parts.append(part)
    warn_of_others(others)
    classes, labels = index_labels(names)
    return Listing(
        Files(paths), classes, labels.repeat(counts), np.array(parts, np.int8).repeat(counts)
    )


def warn_of_loose(images: Sequence[str]) -> None:
    if images:
        _log.warning("Left out %d images in no class folder: %s.", len(images), some(images, 3))


def _roots(folder: Path) -> list[tuple[Path, int]]:
    """The folders that hold class folders, each with its part."""
    subfolders, files = contents(folder)
    if not _are_parts(subfolders):
        if nested := [s.name for s in subfolders if _part(s) is not None and _subfolders(s)]:
            _log.warning(
                'In "%s", %s is read as a class, not as a part. Parts are a train folder beside '
                "a val or test folder; or give the folder that holds the classes.",
                *(folder, some(nested)),
            )
        elif len(inner := _common_subfolders(subfolders)) > 1:
            _log.warning(
                'The classes of "%s" are %s, which all hold the folders %s. If those are the '
                "classes, name the outer folders train, val and test.",
                *(folder, some(sub.name for sub in subfolders), some(inner)),
            )
        return [(folder, TRAIN)]
    warn_of_loose([str(file) for file in files if is_image(str(file))])
    if unused := [sub.name for sub in subfolders if _part(sub) is None]:
        _log.warning('Left out %s in "%s": not train, val or test.', some(unused), folder)
    roots = [(_inner(sub), part) for sub in subfolders if (part := _part(sub)) is not None]
    return sorted(roots, key=lambda root: root[1])


def _are_parts(subfolders: list[Path]) -> bool:
    """Tells train/ the part from train/ the class, which stands among buses and cars."""
    parts = [_part(sub) for sub in subfolders]
    if None not in parts:
        return bool(parts)
    if TRAIN not in parts or not _subfolders(subfolders[parts.index(TRAIN)]):
        return False
    others = (sub for sub in subfolders if _part(sub) is None)
    return any(parts) or not any(is_image(path) for sub in others for path in walk(sub))


def _part(folder: Path) -> int | None:
    """The part of a name such as Train, training_set or seg_test; but not of "test tube"."""
    words = [word for word in re.split(r"[\s_-]+", folder.name.lower()) if word not in _FILLERS]
    return PARTS.get(words[0]) if len(words) == 1 else None


def _inner(part: Path) -> Path:
    """Looks through train/train/, which unpacking a download often leaves."""
    subfolders = _subfolders(part)
    return subfolders[0] if [sub.name for sub in subfolders] == [part.name] else part


def _common_subfolders(folders: list[Path]) -> list[str]:
    """The names that two or three folders all hold, as parts under unknown names would."""
    if len(folders) not in (2, 3):
        return []
    return sorted(set.intersection(*({sub.name for sub in _subfolders(f)} for f in folders)))


def _subfolders(folder: Path) -> list[Path]:
    return contents(folder)[0]
