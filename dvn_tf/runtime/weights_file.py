"""Reads parts of a checksummed file that others may share, replace or write over meanwhile."""

import hashlib
import mmap
import os
import weakref
from pathlib import Path

import numpy as np

from dvn_tf.errors import DvnError

_HASHED_AT_ONCE = 2**18
_ATTEMPTS = 3

Stamp = tuple[int, int, int]


class WeightsFile:
    """Gives the bytes that the checksum vouches for, or an error.

    Bytes are copied out and never left mapped, because touching a mapping of a file that was cut
    short kills the process. Reads name their offset, because forked processes share the file's.
    """

    def __init__(self, path: Path, sha256: str) -> None:
        self._path, self._sha256 = path, sha256
        self._file = path.open("rb", buffering=0)
        weakref.finalize(self, self._file.close)
        self._verdict: tuple[Stamp | None, bool] = None, False

    @property
    def size(self) -> int:
        """The file's bytes."""
        return self._stamp()[0]

    def close(self) -> None:
        """Lets go of the file."""
        self._file.close()

    def is_sound(self) -> bool:
        """Whether the file matches its checksum. It is hashed again only after it was touched."""
        return self._judge()[1]

    def check(self) -> None:
        """Refuses a file that no longer holds what it did."""
        if not self.is_sound():
            raise self._written_over()

    def read(self, offset: int, count: int) -> np.ndarray:
        """A read-only copy of `count` bytes."""
        values = np.empty(count, np.uint8)
        for _ in range(_ATTEMPTS):  # Moving a new file into place also changes the old one's stamp.
            stamp, sound = self._judge()
            if sound and self._fill(values, offset) == count and self._stamp() == stamp:
                values.flags.writeable = False
                return values
        raise self._written_over()

    def _judge(self) -> tuple[Stamp | None, bool]:
        verdict, stamp = self._verdict, self._stamp()
        if verdict[0] != stamp:
            hasher, part = hashlib.sha256(), np.empty(_HASHED_AT_ONCE, np.uint8)
            for offset in range(0, stamp[0], len(part)):
                hasher.update(part.data[: self._fill(part, offset)])
            self._verdict = verdict = stamp, hasher.hexdigest() == self._sha256
        return verdict

    def _fill(self, values: np.ndarray, offset: int) -> int:
        """Reads until `values` is full or the file ends, and returns the count."""
        if not hasattr(os, "preadv"):  # Windows, which lets nobody cut a mapped file short.
            with mmap.mmap(self._descriptor(), 0, access=mmap.ACCESS_READ) as pages:
                content = pages[offset : offset + len(values)]
            values.data[: len(content)] = content
            return len(content)
        done = 0
        try:
            while done < len(values) and (
                count := os.preadv(self._descriptor(), [values.data[done:]], offset + done)
            ):
                done += count
        except OSError as error:
            raise self._unreadable(error) from error
        return done

    def _stamp(self) -> Stamp:
        try:
            status = os.fstat(self._descriptor())
        except OSError as error:
            raise self._unreadable(error) from error
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns  # `cp -p` cannot set ctime.

    def _descriptor(self) -> int:
        try:
            return self._file.fileno()
        except ValueError:
            raise DvnError(f"the bundle {self._path.parent} is closed; open it again") from None

    def _unreadable(self, error: OSError) -> DvnError:
        return DvnError(f"cannot read {self._path} ({error.strerror}); open the bundle again")

    def _written_over(self) -> DvnError:
        return DvnError(
            f"{self._path} was written over while in use, so no other level can be loaded; "
            "make a new Runtime. To update a bundle that is being served, move the new one into "
            "place"
        )
