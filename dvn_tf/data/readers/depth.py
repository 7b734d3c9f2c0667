"""Class folders that lie several levels deep."""

import os
from collections import Counter, defaultdict
from pathlib import Path

from dvn_tf.data.listing import TRAIN, class_name
from dvn_tf.data.readers.names import IMAGES, SESSION, SHARD, part_of
from dvn_tf.data.readers.records import NoLabels, Records
from dvn_tf.data.readers.tree import Folder
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some


def add_at_depth(root: Folder, part: int, depth: int, records: Records, *, as_named: bool) -> None:
    """Adds the classes `depth` folders below `root`. A branch that ends earlier is one class.

    With `as_named`, folders such as unlabelled/ are classes too.
    """
    deepest = 0

    def visit(folder: Folder, part: int, level: int) -> None:
        nonlocal deepest
        deepest = max(deepest, level)
        inner = [] if level == depth else folder.folders if as_named else folder.candidates
        for sub in inner:
            is_part = part == TRAIN and level + 1 < depth and folder.is_split
            visit(sub, folder.parts.get(sub, part) if is_part else part, level + 1)
        if level and not inner:
            for image in folder.images() if level == depth else folder.loose_images:
                records.add(image, class_name(folder.name) or repr(folder.name), part)

    visit(root, part, 0)
    if part == TRAIN and deepest < depth:
        raise NoLabels(
            f'label= must be a depth of the class folders, from 1 to {deepest} in "{root.path}"; '
            f"got {depth}"
        )


def check_inner_folders(records: Records, root: Folder) -> None:
    """Refuses classes that hold the same folders, since those could as well be the classes."""
    inner: dict[str, set[str]] = defaultdict(set)
    prefix = f"{root.path}{os.sep}"
    folders = (file.rpartition(os.sep)[0] for file in records.files)
    for folder, label in set(zip(folders, records.labels, strict=True)):
        names = Path(folder.removeprefix(prefix)).parts
        if folder.startswith(prefix) and class_name(names[0]) == label:
            inner[label].update([name for name in names[1:] if not _is_storage(name)][:1])
    counts = Counter(name for names in inner.values() for name in names)
    shared = sorted(name for name, count in counts.items() if count > 1)
    sharing = sorted(outer for outer, names in inner.items() if not names.isdisjoint(shared))
    # Folders that count up in every class, as tracks or specimens do, are no classes.
    is_numbering = all(name.isdigit() for name in shared) and len(counts) > 2 * len(inner)
    if len(shared) > 1 and 2 * len(sharing) > len(inner) and not is_numbering:
        raise DvnError(
            f'the classes of "{root.path}" may be {some(sharing)}, or the folders {some(shared)} '
            "that those hold. Add ,label=1 for the outer folders, or ,label=2 for the next level"
        )
    nested = [outer for outer, names in inner.items() if len(names) > 1]
    holds_most = nested and 3 * records.labels.count(nested[0]) > 2 * len(records.labels)
    if root.is_project and len(inner) > 1 and len(nested) == 1 and holds_most:
        raise DvnError(
            f'the classes of "{root.path}" may be {some(sorted(inner))}, or the folders '
            f'{some(sorted(inner[nested[0]]))} in "{nested[0]}". Add ,label=1 for the outer '
            f'folders, or give "{nested[0]}" as the source'
        )
    if len(inner) > 1 and nested:
        records.warnings.append(
            f'The classes of "{root.path}" are {some(sorted(inner))}. For the folders inside '
            f"them, such as {some(sorted(counts), 3)}, add ,label=2."
        )


def _is_storage(name: str) -> bool:
    """Whether a folder's name says how photos are kept, and not what they show."""
    if IMAGES.fullmatch(name):
        return name.isalpha()  # cat_images/ may be a class.
    return part_of(name) is not None or bool(SHARD.fullmatch(name) or SESSION.fullmatch(name))
