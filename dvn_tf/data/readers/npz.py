"""The arrays of an `.npz` file, unpacked so that they can be memory-mapped."""

import logging
import re
from pathlib import Path

import numpy as np

from dvn_tf.data.answers import ONE_CLASS
from dvn_tf.data.listing import PARTS, TRAIN, Listing, label_names
from dvn_tf.data.readers.memory import array_listing, kind_of
from dvn_tf.data.source import Source
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)
_IMAGES = ("x", "images", "image", "imgs", "data", "arr0")
_LABELS = ("y", "labels", "label", "targets", "target", "arr1")
_NAMES = ("classes", "classnames", "labelnames")


def read_npz(folder: Path, source: Source, known: tuple[str, ...]) -> Listing:
    """Finds images and labels under their usual keys, such as `x_train` or `test_labels`."""
    source.allow("an .npz file", "label")
    files = sorted(folder.glob("*.npy"))
    roles = {file: _role(file.stem) for file in files}
    label_keys = (_role(source.label)[0],) if source.label else _LABELS
    used, parts = set(), sorted(set(PARTS.values()))

    def find(keys: tuple[str, ...], part: int) -> np.ndarray | None:
        found = [file for file, role in roles.items() if role[0] in keys and role[1] == part]
        if len(found) > 1:
            raise DvnError(
                f'"{source.location}" must have one array for each purpose; got '
                f"{some(file.stem for file in found)}. Remove one, or choose labels with ,label="
            )
        used.update(found)
        return _load(found[0], source) if found else None

    names = find(tuple(key for key in _NAMES if key not in label_keys), TRAIN)
    listed = None if names is None else label_names(names)
    given = [labels for part in parts if (labels := find(label_keys, part)) is not None]
    kind = kind_of(given, source.target)
    if listed and kind is ONE_CLASS and (problem := _misfit(listed, given, source)):
        _log.warning('Not using the class names in "%s": %s.', source.location, problem)
        listed = None
    groups = []
    for part in parts:
        images, labels = find(_IMAGES, part), find(label_keys, part)
        if images is not None and labels is not None:
            groups.append(
                (images, label_names(labels, listed) if kind is ONE_CLASS else labels, part)
            )
        elif part == TRAIN and (images is not None or labels is not None):
            break
        elif images is not None or labels is not None:
            _log.warning('Left out a part of "%s" that lacks images or labels.', source.location)
    if not groups:
        raise DvnError(
            "an .npz file must have images and labels, x and y, or x_train, y_train, x_test and "
            f'y_test; "{source.location}" has {some(file.stem for file in files)}. '
            "Rename them, or name the labels with ,label="
        )
    if unused := [file.stem for file in files if file not in used]:
        _log.info('Not using %s in "%s".', some(unused), source.location)
    try:
        return array_listing(groups, kind, () if source.names else tuple(listed or known), files)
    except DvnError as error:
        raise DvnError(f'in "{source.location}", {error}') from error


def _misfit(names: list[str], labels: list[np.ndarray], source: Source) -> str | None:
    """Why an array cannot be the names of these labels' numbers."""
    if len(set(names)) < len(names):
        return "some repeat, so they do not name one class each"
    found = {name for each in labels for name in label_names(each)}
    if source.label and len(found) != len(names):
        return f'there are {len(names)}, and "{source.label}" has {len(found)} classes'
    return None


def _role(key: str) -> tuple[str, int]:
    """A key's name without its part, and that part."""
    words = re.split(r"[\s_-]+", key.lower())
    part = next((PARTS[word] for word in words if word in PARTS), TRAIN)
    return "".join(word for word in words if word not in PARTS), part


def _load(file: Path, source: Source) -> np.ndarray:
    try:
        return np.asarray(np.load(file, mmap_mode="r", allow_pickle=False))
    except (ValueError, EOFError) as error:
        raise DvnError(
            f'arrays must hold numbers or text, not pickled objects; "{file.stem}" in '
            f'"{source.location}" cannot be read ({error}). Save names with astype(str)'
        ) from error
