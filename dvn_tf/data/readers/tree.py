"""A folder's tree, listed once and only as far as needed, and the roles of its subfolders."""

import filecmp
import os
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from dvn_tf.data.listing import TRAIN
from dvn_tf.data.readers.names import AUXILIARY, IMAGES, NEVER_A_CLASS, part_in, part_of
from dvn_tf.errors import DvnError
from dvn_tf.images.files import is_image, visible

TEXT = (".csv", ".tsv", ".txt", ".lst", ".list", ".json", ".jsonl", ".xml")
COPY = "files in a folder that repeats the others"


def _is_image(file: str) -> bool:
    return not file.endswith(TEXT) and is_image(file)


class Folder:
    """A folder's visible content. Links are followed, except back up the tree."""

    def __init__(self, path: Path, above: frozenset[Path] = frozenset()) -> None:
        real = path.resolve()
        self.path, self.name, self._above = path, path.name, above | {real, *real.parents}

    @cached_property
    def _entries(self) -> list["Folder | str"]:
        return [
            Folder(self.path / name, self._above) if is_folder else f"{self.path}{os.sep}{name}"
            for name, is_folder in visible(self.path)
            if not (is_folder and (self.path / name).resolve() in self._above)
        ]

    @cached_property
    def folders(self) -> list["Folder"]:
        return [entry for entry in self._entries if isinstance(entry, Folder)]

    @property
    def files(self) -> list[str]:
        return [entry for entry in self._entries if isinstance(entry, str)]

    @property
    def loose_images(self) -> list[str]:
        return list(filter(_is_image, self.files))

    def walk(self, *, strict: bool = True) -> Iterator[str]:
        """The files at any depth. Unless `strict`, a folder that cannot be listed has none."""
        try:
            for entry in self._entries:
                yield from entry.walk(strict=strict) if isinstance(entry, Folder) else [entry]
        except DvnError:
            if strict:
                raise

    def images(self, *, strict: bool = True) -> list[str]:
        return list(filter(_is_image, self.walk(strict=strict)))

    @cached_property
    def has_images(self) -> bool:
        return any(map(_is_image, self.walk(strict=False)))

    @cached_property
    def innermost(self) -> "Folder":
        """The innermost of a row of folders that each hold just the next."""
        return (
            self.folders[0].innermost if len(self.folders) == 1 and not self.loose_images else self
        )

    @cached_property
    def ignored(self) -> dict["Folder", str]:
        """The subfolders that accompany a data set, each with what its files count as."""
        names = {sub.name for sub in self.folders}
        parts = {part_in(name)[0] for name in names}
        # A lone train/ of images, among buses and cars, is a class.
        organised = any(
            IMAGES.fullmatch(sub.name)
            or (part_in(sub.name)[0] == TRAIN and (sub.folders or any(parts) or len(names) < 3))
            for sub in self.folders
        )
        nested = [sub for sub in self.folders if len(sub.innermost.folders) > 1]
        found: dict[Folder, str] = {}
        spellings: dict[str, Folder] = {}
        for sub in self.folders:
            twin = spellings.setdefault(sub.name.lower(), sub)
            twin = nested[0] if nested[1:] == [sub] else twin
            inner = {folder.name for folder in sub.innermost.folders} - {sub.name}
            if NEVER_A_CLASS.fullmatch(sub.name) or (organised and AUXILIARY.fullmatch(sub.name)):
                found[sub] = "files in folders that are not classes"
            elif not sub.has_images and any(sub.walk(strict=False)):
                found[sub] = "files in folders without images"
            elif (len(inner & names) > max(1, len(names) // 2) and part_of(sub.name) is None) or (
                twin is not sub and _are_copies(twin, sub)
            ):
                found[sub] = COPY
        return found

    @property
    def candidates(self) -> list["Folder"]:
        return [sub for sub in self.folders if sub not in self.ignored]

    @cached_property
    def parts(self) -> dict["Folder", int]:
        """The subfolders that are parts. A lone train/ among buses and cars is a class."""
        folders = [sub for sub in self.folders if self.ignored.get(sub) != COPY]
        named = {sub: part for sub in folders if (part := part_of(sub.name)) is not None}
        if len(named) == len(folders) or _is_split(named):
            return named
        alike: dict[frozenset[str], dict[Folder, int]] = {}
        for sub in self.candidates:
            part, rest = part_in(sub.name)
            if part is not None:
                alike.setdefault(rest, {})[sub] = part
        if len(splits := list(filter(_is_split, alike.values()))) == 1:
            return splits[0]
        alone = all(sub in named or not sub.has_images for sub in self.candidates)
        return named if alone and any(sub.folders for sub in named if named[sub] == TRAIN) else {}

    @property
    def is_split(self) -> bool:
        """Whether there is a training part and another."""
        return _is_split(self.parts)


def _is_split(parts: dict[Folder, int]) -> bool:
    return TRAIN in parts.values() and any(parts.values())


def _are_copies(one: Folder, other: Folder) -> bool:
    """As data/photos/ is of photos/, or "photos (1)" of photos."""
    short, long = sorted((one.innermost.name.lower(), other.innermost.name.lower()), key=len)
    is_copy = short == long or re.fullmatch(rf"{re.escape(short)}[ _-]+(copy|\(\d\))", long)
    if not is_copy or len(one.images()) != len(other.images()):
        return False
    pairs = list(zip(one.images(), other.images(), strict=True))
    return all(filecmp.cmp(*pair, shallow=False) for pair in pairs[:: len(pairs) // 20 + 1])
