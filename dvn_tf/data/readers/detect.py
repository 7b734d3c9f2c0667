"""Finds out what kind of source a location is."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

from dvn_tf.data.cache import cache_folder
from dvn_tf.data.listing import TRAIN, Listing, class_name
from dvn_tf.data.readers import cifar, idx, stl10, tiny_imagenet
from dvn_tf.data.readers.archive_names import check_names, encoding_needed
from dvn_tf.data.readers.archives import is_tar, is_zip, unpack
from dvn_tf.data.readers.file_filter import FileFilter
from dvn_tf.data.readers.layouts import read_layout
from dvn_tf.data.readers.names import AUXILIARY, IMAGES, part_in, part_of
from dvn_tf.data.readers.npz import read_npz
from dvn_tf.data.readers.table_joining import from_tables
from dvn_tf.data.readers.table_search import SHEETS
from dvn_tf.data.readers.table_workbook import OTHER_SPREADSHEETS, WORKBOOKS
from dvn_tf.data.readers.tables import Labels
from dvn_tf.data.readers.tfds import read_tfds
from dvn_tf.data.readers.tree import Folder
from dvn_tf.data.source import FILE_OPTIONS, TABLE_OPTIONS, TFDS, Source
from dvn_tf.errors import DvnError
from dvn_tf.images.files import is_image, visible
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.words import some

_OFFICIAL = {"CIFAR": cifar, "STL-10": stl10, "Tiny ImageNet": tiny_imagenet, "IDX files": idx}
_ARCHIVES = (".zip", ".npz", ".tar", ".tgz", ".tar.gz", ".tar.xz", ".tar.bz2")
_COLUMNAR = (".parquet", ".arrow")
_KINDS = (
    "a folder of class folders, a .zip or .tar.gz of one, a CSV, JSON or .xlsx label table, "
    "an .npz file, an official data set's folder or archive, or tfds:NAME"
)


def read_source(source: Source, known: tuple[str, ...], progress: Progress) -> Listing:
    """Lists a source. `known` are a trained model's classes, which no wrapper folder is named."""
    if source.location.startswith(TFDS):
        return read_tfds(source, progress)
    path = Path(source.location)
    try:
        if not os.path.exists(path):  # noqa: PTH110 (Path raises on an overlong name)
            hint = " Options are written ,name=value." if "," in path.name else ""
            raise DvnError(f'no such file or folder: "{path}".{hint} A source is {_KINDS}')
        if source.root and not Path(source.root).is_dir():
            raise DvnError(f'root must be a folder; got "{source.root}"')
        if path.is_dir():
            return _read_folder(path, source, known, progress)
        return _read_file(path, source, known, progress)
    except OSError as error:
        raise DvnError(f'cannot read "{error.filename or path}": {error.strerror}') from error


def _read_file(path: Path, source: Source, known: tuple[str, ...], progress: Progress) -> Listing:
    name = path.name.lower()
    if name.endswith(_COLUMNAR):
        raise DvnError(f'a label table must be CSV, JSON or .xlsx; got "{path}". Save it as CSV')
    if name.endswith((*WORKBOOKS, *OTHER_SPREADSHEETS)):  # These are zips too.
        return _read_table(path, source, known)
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
        return _read_table(path, source, known)
    folder, undecoded = unpack(path, progress, source.encoding)
    entries = visible(folder)
    if entries and all(entry.endswith(".npy") for entry, _ in entries):
        return replace(read_npz(folder, source, known), layout="NumPy arrays")
    try:
        listing = _read_folder(folder, source, known, progress)
    except DvnError as error:
        if not undecoded:
            raise
        raise DvnError(f"{error}\nAlso: {encoding_needed(path, undecoded)}") from error
    check_names(listing, undecoded, path)
    return listing


def _read_table(path: Path, source: Source, known: tuple[str, ...]) -> Listing:
    source.allow("a label table", *TABLE_OPTIONS, *FILE_OPTIONS)
    # The images of annotations/train.csv are beside its folder.
    home = path.parent.parent if AUXILIARY.fullmatch(path.parent.name) else path.parent
    top = Folder(home, FileFilter.of(source, home))
    hints = (part_in(path.stem)[0], part_of(path.parent.name))
    hint = next((part for part in hints if part is not None), None)
    table = Labels(path, top, source, known, TRAIN, hint)
    records = from_tables([table])
    if table.filter:
        files = records.files + records.filtered_out
        table.filter.require_some(files)
        table.filter.report(records, files, files)
    return records.listing()


def _read_folder(path: Path, source: Source, known: tuple[str, ...], progress: Progress) -> Listing:
    chosen = FileFilter.of(source, path)
    chain = [Folder(path, chosen)]
    images = chain[0].unfiltered.images(strict=False) if chosen else []
    chosen.require_some(images)
    while True:
        for layout, reader in _OFFICIAL.items():
            if reader.matches(chain[-1].path):
                listing = reader.read(chain[-1].path, source, progress)
                return replace(listing, layout=layout, official=True)
        if not (inner := _wrapped(chain[-1], source, known)):
            break
        chain.append(inner)
    files = [] if chain[0].has_images else [Path(file) for file in chain[0].walk()]
    packed = [file for file in files if file.name.lower().endswith(_ARCHIVES)]
    tables = [file for file in files if file.suffix.lower() in (*SHEETS, ".jsonl")]
    if len(packed) == 1 and not tables and not path.is_relative_to(cache_folder()):
        return _read_file(packed[0], source, known, progress)
    if not chain[0].has_images and not source.root and (packed or not tables):
        raise DvnError(f'a folder must hold images; "{path}" has {_found_instead(files, packed)}')
    records = read_layout(chain, source, known)
    if len(chain) > 1:
        records.leave_out_the_rest("images in other folders", chain[0].images(strict=False))
    if chosen:
        files_and_rows = [*chain[0].unfiltered.walk(strict=False), *records.filtered_out]
        chosen.report(records, files_and_rows, list(dict.fromkeys(images + records.filtered_out)))
    return records.listing()


def _wrapped(folder: Folder, source: Source, known: tuple[str, ...]) -> Folder | None:
    """The one subfolder that holds the data set, rather than being its one class or part."""
    holders = folder.folders if len(folder.folders) == 1 else folder.candidates
    if stores := [sub for sub in holders if IMAGES.fullmatch(sub.name)]:
        holders = [sub for sub in holders if sub.has_images] or stores
    if len(holders) != 1 or class_name((inner := holders[0]).name) in known:
        return None
    if len(folder.folders) > 1 and (inner in folder.parts or source.labels_from == "folder"):
        return None
    has_table = any(file.lower().endswith(SHEETS) for file in inner.files)
    is_class = len(inner.folders) <= 1 and inner.loose_images and not has_table
    return None if is_class and not IMAGES.fullmatch(inner.name) else inner


def _found_instead(files: list[Path], packed: list[Path]) -> str:
    """What a folder without images holds, and what to pass."""
    if packed:
        names = some(file.name for file in packed)
        return f"none, but the archives {names}. Unpack them there, or give one as the source"
    if prepared := [file.parent for file in files if ".tfrecord-" in file.name]:
        return f"TFRecord files. If tfds made them, give tfds:NAME,data_dir={prepared[0]}"
    kinds = Counter(file.suffix.lower() or file.name for file in files).most_common(4)
    found = ", ".join(f"{count:,} {kind}" for kind, count in kinds)
    return f"{f'only other files: {found}' if files else 'no files'}. A source is {_KINDS}"
