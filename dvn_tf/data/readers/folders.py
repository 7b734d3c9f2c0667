"""Records from the images' own places: their folders, their names, or a label file for each."""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from dvn_tf.data.listing import TRAIN, class_name
from dvn_tf.data.readers.depth import add_at_depth
from dvn_tf.data.readers.masks import leave_out_masks
from dvn_tf.data.readers.names import (
    AUXILIARY,
    IMAGES,
    NEVER_A_CLASS,
    NO_LABEL,
    PROJECT,
    SHARD,
    label_in,
    part_in,
    part_of,
)
from dvn_tf.data.readers.records import NoLabels, Records
from dvn_tf.data.readers.table_text import read_text
from dvn_tf.data.readers.tree import Folder
from dvn_tf.data.source import Source
from dvn_tf.spec.words import some

_REMEDY = (
    'If the class starts each file\'s name, as in "cat.1.jpg", add ,labels_from=file_name. '
    "Otherwise sort the images into class folders, or give a label table as the source"
)


def from_folders(top: Folder, known: Collection[str], source: Source) -> Records:
    """A class for each subfolder. Those that are asked for or `known` are not questioned."""
    records = Records(f'class folders in "{top.path}"')
    depth = int(source.label or 0)
    trusted = bool(source.labels_from or source.classes or depth)
    named = source.labels_from or {class_name(sub.name) for sub in top.folders} <= set(known)
    # A train/ without class folders can only be a class itself.
    flat = named and not any(sub.folders for sub, part in top.parts.items() if part == TRAIN)
    for root, part in [(top, TRAIN)] if flat and top.is_split else _roots(top, records):
        names = {class_name(sub.name) for sub in root.folders}
        trusted_names = trusted or names <= set(known)
        if part == TRAIN and not (root.folders if trusted_names else root.candidates):
            raise NoLabels(
                f'images must be in one subfolder for each class; "{root.path}" has '
                f"{len(root.loose_images):,} images and no subfolders of images. {_REMEDY}"
            )
        is_stray = part != TRAIN and len(names) == 1 and names.isdisjoint(records.labels)
        if is_stray and (
            re.match("(?i)unknown|test|all", min(names)) or IMAGES.fullmatch(min(names))
        ):
            continue  # Keras' generators need a folder around unlabelled images.
        if depth:
            add_at_depth(root, part, depth, records, as_named=source.labels_from is not None)
        else:
            _add_classes(root, part, records, known, trusted_names=trusted_names)
    _remove_masks(records, top, whole_classes=not source.labels_from)
    if depth:
        records.layout += f", at depth {depth}"
    records.leave_out_the_rest("images in no class folder", top.images(strict=False))
    return records


def _remove_masks(records: Records, top: Folder, *, whole_classes: bool) -> None:
    if top.filter.include != "*":
        leave_out_masks(records, str(top.path), whole_classes=whole_classes)


def _add_classes(
    root: Folder, part: int, records: Records, known: Collection[str], *, trusted_names: bool
) -> None:
    classes = root.folders if trusted_names else _candidates(root, records, known)
    names = {sub.name for sub in classes}
    if not trusted_names and all(SHARD.fullmatch(sub.name) and not sub.parts for sub in classes):
        held = [sub.name for shard in classes for sub in shard.candidates]
        if 1 < len(set(held)) < len(held) and not any(sub.loose_images for sub in classes):
            classes = [sub for shard in classes for sub in _candidates(shard, records)]
    for sub in list(classes):  # test/cat/ beside cat/
        inner = {folder.name for folder in sub.folders}
        if not trusted_names and (own := part_of(sub.name)) and inner and inner <= names:
            classes = [other for other in classes if other is not sub]
            _add_classes(sub, own, records, known, trusted_names=True)
    if not trusted_names and part == TRAIN:
        _check_class_names(root, classes, records)
    broken = (file for file in root.files if not os.path.exists(file))  # noqa: PTH110
    records.leave_out("links that lead nowhere", broken)
    for sub in classes:
        name, images = class_name(sub.name) or repr(sub.name), sub.images()
        for image in images:
            records.add(image, name, part)
        if part == TRAIN and not images:
            records.empty_classes.append(name)
        if len(files := list(sub.walk())) > len(images):
            records.leave_out("files that are not images", sorted(set(files) - set(images)))


def _check_class_names(root: Folder, classes: list[Folder], records: Records) -> None:
    """Refuses folders that are named as parts, shards or stores of images are."""
    names = [sub.name for sub in classes]
    mentions = {part_in(name) for name in names}
    doubtful = [
        sub.name
        for sub in classes
        if re.fullmatch("(?i)(jpeg)?images|imgs|(test|val|validation)[ _-]?(set|data)?", sub.name)
        or (part_of(sub.name) is not None and len(sub.folders) > 1 and len(classes) <= 3)
        or (NO_LABEL.fullmatch(sub.name) and sum("label" in name.lower() for name in names) < 2)
        or (PROJECT.fullmatch(sub.name) and root.is_project)
        or (part_in(sub.name)[0] and (TRAIN, part_in(sub.name)[1]) in mentions)
    ]
    shards = [name for name in names if SHARD.fullmatch(name)]
    # Beside cat_images/ and dog_images/, masks/ may be a third class, or their outlines.
    beside = [
        sub.name for sub in root.ignored if AUXILIARY.fullmatch(sub.name) and sub.loose_images
    ]
    if len(classes) > 1:
        doubtful += [name for name in beside if not NEVER_A_CLASS.fullmatch(name)]
    if doubtful := doubtful or (shards if 2 * len(shards) > len(names) else []):
        raise NoLabels(
            f'each subfolder must be a class; in "{root.path}", {some(doubtful)} seem to be parts '
            f"or stores of images. If they are classes, add ,labels_from=folder. If one holds the "
            "class folders, give it as the source. Leave a folder out with ,exclude=NAME. "
            f"{_REMEDY}"
        )


def from_file_names(top: Folder) -> Records:
    """A class for each start of a name. A held-out part whose names hold none is left out."""
    records = Records(f'labels in the file names in "{top.path}"')
    for root, part in _roots(top, records):
        labelled = {image: label_in(Path(image).name) for image in _images(root, records)}
        if part == TRAIN or not set(labelled.values()).isdisjoint(records.labels):
            for image, label in labelled.items():
                if label:
                    records.add(image, label, part)
    _remove_masks(records, top, whole_classes=True)
    records.leave_out_the_rest("images with no class in their names", top.images(strict=False))
    if not records.files or len(set(records.labels)) > max(len(records.files) / 2, 2):
        raise NoLabels(
            'labels_from=file_name needs names that start with a class, as "cat.1.jpg" and '
            f'"cat_1.jpg" do; "{top.path}" has {some((Path(i).name for i in top.images()), 3)}. '
            "Sort the images into class folders, or give a label table as the source"
        )
    return records


def from_label_files(top: Folder, inner: Folder, encoding: str | None) -> Records | None:
    """A one-word NAME.txt for each NAME.jpg. None if few images have any file of their name."""
    records = Records(f'a label file for each image in "{top.path}"')
    texts: dict[str, list[str]] = {}
    for file in top.walk(strict=False):
        if file.endswith((".txt", ".xml", ".json")):
            texts.setdefault(Path(file).name.partition(".")[0], []).append(file)
    images = [(i, part) for root, part in _roots(inner, records) for i in _images(root, records)]
    for image, part in images:
        stems = (Path(image).stem, Path(image).name)
        files = [f for f in texts.get(stems[1].partition(".")[0], []) if Path(f).stem in stems]
        if len(files) > 1:
            files = [file for file in files if part_in(os.path.relpath(file, top.path))[0] == part]
        words = read_text(Path(files[0]), encoding)[0].split() if len(files) == 1 else []
        if len(words) > 1 or (words and not files[0].endswith(".txt")):
            raise NoLabels(
                f'a label file must hold one word, the class; "{files[0]}" holds more, such as '
                "boxes for object detection. Give a label table with the columns path and label "
                "as the source, or class folders, or add ,labels_from=file_name"
            )
        if words:
            records.add(image, class_name(words[0]), part)
    if 2 * len(records.files) <= len(images):
        return None
    _remove_masks(records, top, whole_classes=False)
    records.leave_out_the_rest("images without a label file", inner.images(strict=False))
    return records


def training_folder(top: Folder) -> Folder:
    return _roots(top, Records())[0][0]


def _roots(top: Folder, records: Records) -> list[tuple[Folder, int]]:
    """The folder of each part, the training part first."""
    if not top.parts:
        return [(top, TRAIN)]
    for sub in top.folders:
        if sub not in top.parts:
            what = top.ignored.get(sub, "files in folders that are not train, val or test")
            records.leave_out(what, sub.walk(strict=False))
    roots = []
    for root, part in sorted(top.parts.items(), key=lambda item: item[1]):
        while len(inner := root.candidates) == 1 and (
            part_in(inner[0].name)[0] == part or IMAGES.fullmatch(inner[0].name)
        ):
            (root,) = _candidates(root, records)
        roots.append((root, part))
    return roots


def _candidates(folder: Folder, records: Records, known: Collection[str] = ()) -> list[Folder]:
    """The subfolders that may be classes. The files of the others are counted as left out."""
    ignored = {s: what for s, what in folder.ignored.items() if class_name(s.name) not in known}
    for sub, what in ignored.items():
        records.leave_out(what, sub.walk(strict=False))
    return [sub for sub in folder.folders if sub not in ignored]


def _images(folder: Folder, records: Records) -> Iterator[str]:
    yield from folder.loose_images
    for sub in _candidates(folder, records):
        yield from _images(sub, records)
