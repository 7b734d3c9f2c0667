"""The on-disk cache: entries appear whole or not at all, and one process builds each."""

import contextlib
import errno
import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from platformdirs import user_cache_dir

from dvn_tf.errors import DvnError
from dvn_tf.spec import words
from dvn_tf.storage.files import user_path
from dvn_tf.storage.locks import locked

# Raise it when an entry's files, or the pixels that an image decodes to, change.
VERSION = 1
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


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
        with locked(slot.with_suffix(".lock"), remedy="set DVN_CACHE to a folder on another disk"):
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


def cached_json(purpose: object, stamp: object, compute: Callable[[], Any]) -> Any:
    """A JSON value, computed once for this state of its inputs. A stamp of None keeps nothing."""
    if stamp is None:
        return compute()
    entry = cached(
        purpose,
        stamp,
        lambda folder: write_json(folder / "value.json", compute()),
        lambda folder: read_json(folder / "value.json") is not None,
    )
    return read_json(entry / "value.json")


def write_json(path: Path, value: Any) -> None:
    path.write_text(json.dumps(value))


def read_json(path: Path) -> Any:
    """A file's value, or None if the file is missing or damaged."""
    try:
        return json.loads(path.read_text())
    except (OSError, ValueError):
        return None


def as_given(text: str, archive: str) -> str:
    """Names the files of an unpacked archive by that archive, and not by their cache entry."""
    entry = re.escape(str(cache_folder())) + r"([/\\][0-9a-f]{32}){2}"
    return re.sub(entry, lambda _: archive, text)


@contextlib.contextmanager
def scratch_file() -> Iterator[IO[bytes]]:
    """A nameless file beside the cache, since the system's temporary folder may be in memory.

    If the disk fills up within the block, the error says so.
    """
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        file = tempfile.TemporaryFile(dir=cache_folder())  # noqa: SIM115
    except OSError as error:
        raise cannot_write(error) from error
    try:
        with file:
            yield file
    except Exception as error:
        # A library such as h5py raises errors of its own while it handles the system's.
        cause: BaseException | None = error
        while cause and not (isinstance(cause, OSError) and cause.errno in _NO_SPACE):
            cause = cause.__context__
        if cause is None or isinstance(error, DvnError):
            raise
        raise cannot_write(cause) from error


def require_space(size: int, what: str) -> None:
    """Refuses, before the work, what the cache's disk cannot hold."""
    free = shutil.disk_usage(cache_folder()).free
    if size > free:
        raise cannot_write(f"{what} would take {words.size(size)}; {words.size(free)} are free")


def cannot_write(reason: object) -> DvnError:
    if isinstance(reason, OSError) and reason.errno in _NO_SPACE:
        reason = "the disk is full"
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
