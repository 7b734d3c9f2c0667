"""From a label table's cell to the file that it means."""

import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from dvn_tf.images.files import visible

_TRIED = 20


def locate(root: str, cell: str) -> str:
    """The file that a cell means. Accents may be stored either way, and an id has no extension."""
    slashed = cell.replace("\\", "/")
    spellings = [slashed, cell, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    endings = ("", ".jpg", ".png", ".jpeg", ".JPG", ".JPEG", ".tif")
    # The file system's own encoding may be ASCII, where names on disk are still UTF-8.
    spellings += [os.fsdecode(spelling.encode()) for spelling in spellings]
    for ending in endings:
        for spelling in dict.fromkeys(spellings):
            if os.path.isfile(file := os.path.join(root, spelling + ending)):  # noqa: PTH113, PTH118
                return str(Path(file))
    return str(Path(root, slashed))


def relocate(files: Sequence[str], root: str) -> list[str] | None:
    """The same files in the one other place where they are, if there is just one.

    Tables often give bare names for images in a subfolder, or paths from another machine. All
    the files move together, so a missing one is never taken for a namesake.
    """
    paths = [Path(file) for file in files]
    common = Path(os.path.commonpath([path.parent for path in paths]))
    inside = [str(path.relative_to(common)) for path in paths]
    tails = [Path(*common.parts[at:]) for at in range(1, len(common.parts) + 1)]
    given = [common.relative_to(root)] if common.is_relative_to(root) else []
    subfolders = [name / path for name, is_folder in visible(root) if is_folder for path in given]
    for candidates in (tails, subfolders):
        found = {
            str(Path(root, place))
            for place in candidates
            if any(Path(locate(str(Path(root, place)), file)).is_file() for file in inside[:_TRIED])
        }
        if found:
            return [locate(min(found), file) for file in inside] if len(found) == 1 else None
    return None
