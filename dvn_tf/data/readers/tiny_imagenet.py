"""Tiny ImageNet, whose validation labels are in a file and whose test images have none."""

import logging
from pathlib import Path

from dvn_tf.data.listing import TRAIN, VAL, Listing
from dvn_tf.data.readers.file_filter import FileFilter
from dvn_tf.data.readers.records import Records
from dvn_tf.data.readers.tree import Folder
from dvn_tf.data.source import FILE_OPTIONS, Source
from dvn_tf.errors import DvnError
from dvn_tf.images.files import is_image, walk
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)


def matches(folder: Path) -> bool:
    return (folder / "val/val_annotations.txt").is_file() and (folder / "train").is_dir()


def read(folder: Path, source: Source, progress: Progress) -> Listing:
    source.allow("Tiny ImageNet", *FILE_OPTIONS)
    chosen = FileFilter.of(source, folder)
    paths: list[str] = []
    names: list[str] = []
    subfolders = [sub.path for sub in Folder(folder / "train").folders]
    for subfolder in subfolders:
        images = [p for p in walk(subfolder) if not p.endswith("_boxes.txt") and is_image(p)]
        paths += images
        names += [subfolder.name] * len(images)
    trained = len(paths)

    # By file name, since a common script moves the validation images into class folders.
    found = {Path(path).name: path for path in walk(folder / "val") if is_image(path)}
    notes = folder / "val/val_annotations.txt"
    lines = enumerate(notes.read_text("utf-8-sig", errors="replace").splitlines(), 1)
    for number, fields in ((number, line.split()) for number, line in lines if line.strip()):
        if len(fields) < 2:
            raise DvnError(f'line {number} of "{notes}" must name a file and a class; got {fields}')
        paths.append(found.pop(fields[0], str(folder / "val/images" / fields[0])))
        names.append(fields[1])
    if found:
        _log.warning('Left out images that "%s" does not label: %s.', notes, some(found, 3))
    if (folder / "test").is_dir():
        _log.info("Tiny ImageNet's test images have no labels, so they are not used.")
    records = Records(empty_classes=[sub.name for sub in subfolders])
    for at, (path, name) in enumerate(zip(paths, names, strict=True)):
        if chosen.keeps(path):
            records.add(path, name, TRAIN if at < trained else VAL)
    if chosen:
        chosen.require_some(paths)
        chosen.report(records, paths, paths)
        records.empty_classes = []
    return records.listing()
