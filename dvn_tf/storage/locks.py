"""A lock between processes that the system frees, however its holder ends."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

import filelock

from dvn_tf.errors import DvnError

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextlib.contextmanager
def locked(path: Path, *, remedy: str, if_busy: str | None = None) -> Iterator[None]:
    """Holds the lock file `path`, whose folder must exist.

    A soft lock, which is only a marker file, is never used: it would outlive a killed job, and
    block that job when it is started again on another machine.

    Args:
        path: The lock file.
        remedy: What the user should do if the file system has no locks.
        if_busy: The message of a DvnError to raise if another process holds the lock. Without
            it, this waits for the lock.
    """
    lock = filelock.FileLock(path, blocking=if_busy is None, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout as error:
        raise DvnError(if_busy) from error
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        raise DvnError(
            f"the file system of {path.parent} has no locks, so two processes could overwrite "
            f"each other's files; {remedy}, or mount this disk with locking"
        ) from error
    try:
        yield
    finally:
        lock.release()
