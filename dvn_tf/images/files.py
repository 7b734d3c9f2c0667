"""Finds image files in folders, and tells of those that cannot be used."""

import logging
import os
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from PIL import Image

from dvn_tf.errors import DvnError
from dvn_tf.images.pixels import PathLike, opened
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)
_SUFFIXES: tuple[str, ...] = (".jpg", ".jpeg", ".jfif", ".png", ".webp", ".bmp", ".gif", ".tif")
_SUFFIXES += (".tiff", ".heic", ".heif", ".avif", ".ppm", ".pgm", ".jp2")
_JUNK: tuple[str, ...] = (
    "__macosx",
    "thumbs.db",
    "desktop.ini",
    "@eadir",
    "icon\r",
    "$recycle.bin",
)
_JUNK += ("#recycle", "@recycle", "system volume information", "lost+found")
_JUNK += ("__pycache__", "node_modules")
_MOST_LISTED = 100
HEATMAP_SUFFIX = ".heatmap.jpg"


def find_images(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The given files, and the images at any depth in the given folders, in a fixed order.

    The heat maps that an earlier prediction left in a folder are no photos, and are left out.
    """
    found: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.exists():
            raise DvnError(f'no such file or folder: "{path}"')
        inside = [path]
        if path.is_dir():
            photos = (file for file in walk(path) if not file.endswith(HEATMAP_SUFFIX))
            inside = list(map(Path, only_images(photos)))
        if not inside:
            raise DvnError(f'a folder must hold images; found none in "{path}"')
        found += inside
    return found


def only_images(files: Iterable[str]) -> list[str]:
    """The files that claim to be images, with a warning about the others."""
    images: list[str] = []
    others: list[str] = []
    for file in files:
        (images if is_image(file) else others).append(file)
    warn_of_others(others)
    return images


def warn_of_others(files: Sequence[str]) -> None:
    if files:
        _log.warning("Left out %d files that are not images: %s.", len(files), some(files, 3))


def visible(folder: PathLike) -> list[tuple[str, bool]]:
    """A folder's (name, is a folder) pairs, sorted, without hidden files and system litter."""
    try:
        with os.scandir(folder) as entries:
            found = [
                (e.name, os.path.isdir(e) if e.is_symlink() else e.is_dir())  # noqa: PTH112
                for e in entries
                if not e.name.startswith((".", "~$")) and e.name.lower() not in _JUNK
            ]
    except OSError as error:
        raise DvnError(f'cannot list the folder "{folder}": {error.strerror}') from error
    return sorted(found, key=lambda entry: unicodedata.normalize("NFC", entry[0]))


def walk(folder: PathLike, above: tuple[Path, ...] = ()) -> Iterator[str]:
    """The visible files at any depth. Follows links, except to a folder that it is inside."""
    real = Path(folder).resolve()
    if real not in above:
        for name, is_folder in visible(folder):
            path = f"{os.fspath(folder)}{os.sep}{name}"
            yield from walk(path, (*above, real, *real.parents)) if is_folder else [path]


def is_image(path: str) -> bool:
    """Whether a file claims to be an image, by its extension or else by its first bytes."""
    if path.lower().endswith(_SUFFIXES):
        return True
    try:
        with opened(path):
            return True
    except DvnError as error:
        cause = error.__cause__
        lacks_extra = cause is not None and isinstance(cause.__cause__, ImportError)
        return lacks_extra or isinstance(cause, Image.DecompressionBombError)


def report_unreadable(problems: Sequence[str], skip: bool, where: str) -> None:
    """Lists the unreadable files, in an error or, if they are to be skipped, in a warning."""
    if not problems:
        return
    lines = "".join(f"\n  {problem}" for problem in problems[:_MOST_LISTED])
    if len(problems) > _MOST_LISTED:
        lines += f"\n  and {len(problems) - _MOST_LISTED:,} more"
    if not skip:
        raise DvnError(
            f"every image must be readable; {where} has {len(problems):,} unreadable:{lines}\n"
            "Repair or remove them, or leave them out with --skip_unreadable, or with a SOURCE's "
            ",skip_unreadable=true"
        )
    _log.warning("Skipped %d unreadable in %s:%s", len(problems), where, lines)
