"""A folder's tree, listed once and only as far as needed, and the roles of its subfolders."""

import filecmp
import os
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from dvn_tf.data.listing import TRAIN
from dvn_tf.data.readers.file_filter import FileFilter
from dvn_tf.data.readers.names import (
    AUXILIARY,
    DATA_SET,
    IMAGES,
    NEVER_A_CLASS,
    PROJECT,
    PROJECT_OR_CLASS,
    part_in,
    part_of,
)
from dvn_tf.errors import DvnError
from dvn_tf.images.files import is_image, visible

TEXT = (".csv", ".tsv", ".txt", ".lst", ".list", ".json", ".jsonl", ".xml")
COPY = "files in a folder that repeats the others"
_PROJECT_FILE = re.compile(r"(?i)(readme|licen[cs]e).*|requirements\.txt|.*\.(py|ipynb)")


def _is_image(file: str) -> bool:
    return not file.endswith(TEXT) and is_image(file)


class Folder:
    """A folder's visible content. Links are followed, except back up the tree."""

    def __init__(
        self, path: Path, chosen: FileFilter | None = None, above: frozenset[Path] = frozenset()
    ) -> None:
        real = path.resolve()
        self.path, self.name, self._above = path, path.name, above | {real, *real.parents}
        self.filter = chosen or FileFilter()

    @cached_property
    def _listed(self) -> list["Folder | str"]:
        return [
            Folder(self.path / name, self.filter, self._above)
            if is_folder
            else f"{self.path}{os.sep}{name}"
            for name, is_folder in visible(self.path)
            if not (is_folder and (self.path / name).resolve() in self._above)
        ]

    @cached_property
    def _entries(self) -> list["Folder | str"]:
        return list(filter(self._passes, self._listed)) if self.filter else self._listed

    def _passes(self, entry: "Folder | str") -> bool:
        """Whether the filter leaves a file, or something of a folder."""
        if isinstance(entry, str):
            return self.filter.keeps(entry) or not (self.filter.excludes(entry) or _is_image(entry))
        if self.filter.excludes(str(entry.path)):
            return False
        return bool(entry._entries) or (not entry._listed and self.filter.keeps(str(entry.path)))

    @cached_property
    def unfiltered(self) -> "Folder":
        return Folder(self.path) if self.filter else self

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
        rest = [sub for sub in self.folders if sub not in found and sub.has_images]
        return found | dict.fromkeys(self._beside_the_data(rest), "files beside the data set")

    @cached_property
    def is_project(self) -> bool:
        """Whether this looks like a repository, which holds more than its data set."""
        names = (file.rpartition(os.sep)[2] for file in self.files)
        return any(map(_PROJECT_FILE.fullmatch, names)) or (self.path / ".git").exists()

    def _beside_the_data(self, folders: list["Folder"]) -> list["Folder"]:
        """Those that hold a project's own pictures, such as its README's."""
        if len(folders) < 2 or any(part_in(s.name)[0] == TRAIN and s.folders for s in folders):
            return []
        data_sets = [sub for sub in folders if sub._has_training_classes()]
        if not data_sets:
            named = [s for s in folders if DATA_SET.fullmatch(s.name) and s.folders]
            named = [s for s in named if not PROJECT_OR_CLASS.fullmatch(s.name)]
            if len(named) == 1 and (self.is_project or named[0].name.isalpha()):
                data_sets = named if named[0] is max(folders, key=_image_count) else []
        if len(data_sets) == 1:
            # Beside one of many classes that is sorted further, the others are classes too.
            rest = [sub for sub in folders if sub not in data_sets]
            is_named = DATA_SET.fullmatch(data_sets[0].name)
            if is_named or sum(map(_image_count, rest)) < _image_count(data_sets[0]):
                return rest
        if not self.is_project:
            return []
        readmes = [Path(file) for file in self.files if file.lower().endswith("readme.md")]
        readme = "".join(path.read_text("utf-8", "replace") for path in readmes if path.is_file())
        suspects = [
            sub
            for sub in folders
            if PROJECT.fullmatch(sub.name)
            or PROJECT_OR_CLASS.fullmatch(sub.name)
            or (f"{sub.name}/" in readme and all(Path(i).name in readme for i in sub.images()))
        ]
        most = max(map(_image_count, folders)) if suspects else 0
        return [sub for sub in suspects if 2 * _image_count(sub) <= most]

    def _has_training_classes(self) -> bool:
        """Whether this holds train/, with class folders, and a held-out part."""
        inner = self.innermost
        if not any(part_of(sub.name) == TRAIN and len(sub.folders) > 1 for sub in inner.folders):
            return False
        return inner.is_split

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


def _image_count(folder: Folder) -> int:
    return len(folder.images(strict=False))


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
