"""Writing a file so that it is either whole or as it was."""

import contextlib
import errno
import os
import time
from collections.abc import Iterator
from pathlib import Path

from dvn_tf.errors import DvnError

PARTIAL_PREFIX = ".partial-"
# Windows will not replace a file while a reader, such as a virus scanner, has it open.
SECONDS_BETWEEN_RENAMES = (0.01, 0.1, 1, 2)


def user_path(path: str | os.PathLike[str]) -> Path:
    """A path with `~` expanded. An unknown `~user` stays as it is, as in a shell."""
    return Path(os.path.expanduser(path))  # noqa: PTH111  (Path's own method raises)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's refusal to write into a message that names the file."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        reason = "the disk is full" if full else error.strerror or str(error)
        raise DvnError(
            f"cannot write {path}: {reason}. What was saved before is intact; "
            "mend that and run the same command again"
        ) from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a path to write, which takes the place of `path` once it is on the disk."""
    partial = path.with_name(PARTIAL_PREFIX + path.name)
    try:
        with writing(path):
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            _rename(partial, path)
    finally:
        discard(partial)


def discard(path: Path) -> None:
    """Deletes a file that is no longer needed. If the system holds on to it, it stays."""
    with contextlib.suppress(OSError):
        path.unlink()


def _rename(source: Path, target: Path) -> Path:
    for seconds in SECONDS_BETWEEN_RENAMES:
        try:
            return source.replace(target)
        except PermissionError:
            time.sleep(seconds)
    return source.replace(target)


def write_text(path: Path, text: str) -> None:
    """Replaces a file with UTF-8 text."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
