"""A table of features in a scratch file, so that memory does not grow with the photos."""

from dataclasses import dataclass, replace
from typing import IO, Self

import numpy as np

from dvn_tf.data import cache


@dataclass(frozen=True)
class FeatureTable:
    """float32 [rows, width]. Of the rows in `file`, it shows every `stride`th before `stop`."""

    file: IO[bytes]
    width: int
    stride: int = 1
    stop: int | None = None

    def append(self, rows: np.ndarray) -> None:
        """Adds rows at the end."""
        try:
            self.file.write(rows.astype(np.float32).tobytes())
            self.file.flush()
        except OSError as error:
            raise cache.cannot_write(error) from error

    def every(self, stride: int) -> Self:
        """The same file, as its first row and every `stride`th after it."""
        return replace(self, stride=stride)

    def first(self, count: int) -> Self:
        """The same table, as its first `count` rows."""
        return replace(self, stop=count * self.stride)

    @property
    def shape(self) -> tuple[int, ...]:
        """The rows and the width."""
        return self._mapped().shape

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        return np.array(self._mapped()[rows])

    def _mapped(self) -> np.ndarray:
        # A new mapping each time, since pages that stay mapped count as this process's memory.
        return np.memmap(self.file, np.float32, "r").reshape(-1, self.width)[
            : self.stop : self.stride
        ]
