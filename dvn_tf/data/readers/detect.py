"""Finds out what kind of source a location is."""

import logging
import os
from collections.abc import Collection
from pathlib import Path

from dvn_tf.data.listing import Listing, class_name
from dvn_tf.data.readers import cifar, folders, idx, stl10, tiny_imagenet
from dvn_tf.data.readers.archives import is_tar, is_zip, unpack
from dvn_tf.data.readers.npz import read_npz
from dvn_tf.data.readers.tables import read_table
from dvn_tf.data.readers.tfds import read_tfds
from dvn_tf.data.source import TFDS, Source
from dvn_tf.errors import DvnError
from dvn_tf.images.files import is_image, visible
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)
_TABLES = (".csv", ".tsv")
_ARCHIVES = (".zip", ".npz", ".tar", ".tgz", ".tar.gz", ".tar.xz", ".tar.bz2")
_SPREADSHEETS = (".xlsx", ".xls", ".ods", ".numbers")
_KINDS = (
    "a folder of class folders, a .zip or .tar.gz of one, a CSV or TSV label table, an .npz file, "
    "an official data set's folder or archive, or tfds:NAME"
)


def read_source(source: Source, known: Collection[str], progress: Progress) -> Listing:
    """Lists a source. `known` are a trained model's classes, which no wrapper folder is named."""
    if source.location.startswith(TFDS):
        return read_tfds(source, progress)
    path = Path(source.location)
    try:
        if not os.path.exists(path):  # noqa: PTH110 (Path raises on an overlong name)
            hint = " Options are written ,name=value." if "," in path.name else ""
            raise DvnError(f'no such file or folder: "{path}".{hint} A source is {_KINDS}')
        if path.is_dir():
            return _read_folder(path, source, known, progress)
        return _read_file(path, source, known, progress)
    except OSError as error:
        raise DvnError(f'cannot read "{error.filename or path}": {error.strerror}') from error


def _read_file(path: Path, source: Source, known: Collection[str], progress: Progress) -> Listing:
    name = path.name.lower()
    if name.endswith(_SPREADSHEETS):
        raise DvnError(f'a label table must be CSV or TSV; got "{path}". Save it as CSV')
    if name.endswith((".7z", ".rar")):
        raise DvnError(
            f'an archive must be zip or tar; got "{path}". Unpack it, and give the folder'
        )
    if not path.is_file() or name.endswith(".npy") or is_image(str(path)):
        raise DvnError(f'a source is {_KINDS}; got the single file "{path}"')
    if idx.FILE.fullmatch(name) or name.endswith(".bin"):
        raise DvnError(f'a data set is given by its folder; got "{path}". Use "{path.parent}"')
    packed = path.stat().st_size and (is_zip(path) or is_tar(path))
    if not packed and not name.endswith(_ARCHIVES):
        return read_table(path, source)
    folder = unpack(path, progress)
    entries = visible(folder)
    if entries and all(entry.endswith(".npy") for entry, _ in entries):
        return read_npz(folder, source)
    return _read_folder(folder, source, known, progress)


def _read_folder(
    folder: Path, source: Source, known: Collection[str], progress: Progress
) -> Listing:
    above: list[Path] = []
    while True:
        for reader in (cifar, stl10, tiny_imagenet, idx):
            if reader.matches(folder):
                return reader.read(folder, source, progress)
        subfolders, files = folders.contents(folder)
        tables = [file for file in files if file.suffix.lower() in _TABLES]
        columns_named = source.label or source.path_column or source.split_column or source.root
        if len(tables) == 1 and (columns_named or not folders.has_classes(folder)):
            _log.info('Reading the labels in "%s".', tables[0])
            return read_table(tables[0], source)
        above.append(folder.resolve())
        if len(subfolders) != 1 or subfolders[0].resolve() in above:
            break
        if class_name(subfolders[0].name) in known or not _is_wrapper(subfolders[0]):
            break
        folders.warn_of_loose([str(file) for file in files if is_image(str(file))])
        folder = subfolders[0]
    source.allow("a folder of class folders")
    listing = folders.read_classes(folder)
    if tables:
        _log.warning(
            'The classes of "%s" are its folders, and %s is not used. To use a table, give it as '
            "the source, or name its column with ,label=NAME.",
            *(source.location, some(table.name for table in tables)),
        )
    return listing


def _is_wrapper(folder: Path) -> bool:
    """Whether a folder that stands alone holds the data set, rather than being its one class."""
    subfolders, files = folders.contents(folder)
    if len(subfolders) > 1 or any(file.suffix.lower() in _TABLES for file in files):
        return True
    return not any(is_image(str(file)) for file in files)
