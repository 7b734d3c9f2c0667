"""The on-disk cache: entries appear whole or not at all, and one process builds each."""

import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO

from filelock import FileLock
from platformdirs import user_cache_dir

from dvn_tf.errors import DvnError
from dvn_tf.storage.files import user_path

# Raise it when an entry's files, or the pixels that an image decodes to, change.
VERSION = 1


def cache_folder() -> Path:
    """$DVN_CACHE, or dvn-tf in the user's cache folder; then the format's version."""
    folder = Path(os.environ.get("DVN_CACHE") or user_cache_dir("dvn-tf", appauthor=False))
    return user_path(folder).absolute() / f"v{VERSION}"


def digest(parts: Iterable[object]) -> str:
    """A short hash of the parts' `repr`."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(ascii(part).encode() + b"\0")
    return hasher.hexdigest()[:32]


def file_stamp(path: str | Path) -> tuple[object, ...]:
    """What changes when a file does. The change time shows edits that restore the other two."""
    try:
        status = os.stat(path)  # noqa: PTH116
    except (OSError, ValueError):
        return (str(path),)
    return str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def cached(
    purpose: object,
    stamp: object,
    build: Callable[[Path], None],
    is_sound: Callable[[Path], bool] = lambda folder: True,
) -> Path:
    """The folder that `build` filled, for this purpose and this state of its inputs.

    A purpose keeps one entry: building for a new stamp removes the older one, and whatever a
    killed process left behind.
    """
    slot = cache_folder() / digest([purpose])
    entry = slot / digest([stamp])
    try:
        slot.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(slot.with_suffix(".lock")):
            if not (entry.is_dir() and is_sound(entry)):
                _remove(slot)
                (slot / "partial").mkdir(parents=True, exist_ok=True)
                try:
                    build(slot / "partial")
                except BaseException:
                    _remove(slot)
                    raise
                (slot / "partial").rename(entry)
    except OSError as error:
        raise cannot_write(error) from error
    return entry


def as_given(text: str, archive: str) -> str:
    """Names the files of an unpacked archive by that archive, and not by their cache entry."""
    entry = re.escape(str(cache_folder())) + r"([/\\][0-9a-f]{32}){2}"
    return re.sub(entry, lambda _: archive, text)


def scratch_file() -> IO[bytes]:
    """A nameless file beside the cache, since the system's temporary folder may be in memory."""
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryFile(dir=cache_folder())
    except OSError as error:
        raise cannot_write(error) from error


def require_space(size: int, what: str) -> None:
    """Refuses, before the work, what the cache's disk cannot hold."""
    free = shutil.disk_usage(cache_folder()).free
    if size > free:
        raise cannot_write(f"{what} would take {size / 1e9:.1f} GB; {free / 1e9:.1f} GB are free")


def cannot_write(reason: object) -> DvnError:
    return DvnError(
        f'cannot write to the cache "{cache_folder()}": {reason}. '
        "Set DVN_CACHE to a writable folder with enough space"
    )


def _remove(slot: Path) -> None:
    # Renamed first, so that a kill cannot leave half an entry under a valid name.
    trash = slot.with_suffix(".trash")
    shutil.rmtree(trash, ignore_errors=True)
    if slot.exists():
        slot.rename(trash)
        shutil.rmtree(trash, ignore_errors=True)
