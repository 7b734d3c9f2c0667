"""A kernel as int8, with a scale for each channel. Engines turn it back into float32 to compute."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dvn_tf.spec.architecture import Architecture

# A mobile backbone's first, small kernels cause most of the error, and hold few of the weights.
SMALL_KERNEL = 4096
SMALL_SHARE = 1 / 200  # of the network, where that is less


class Rounded(NamedTuple):
    """int8 `values` times `scales`, which have the channels' axis alone; or float16 `values`."""

    values: np.ndarray
    scales: np.ndarray | None = None


@dataclass(frozen=True)
class Int8:
    """Rounds kernels: to int8 if they have at least `least` weights."""

    least: float

    @classmethod
    def of(cls, architecture: Architecture) -> Self:
        """The rule for a network."""
        return cls(min(SMALL_KERNEL, SMALL_SHARE * architecture.stored_parameters()))

    def rounded(self, kernel: np.ndarray, axis: int, channel_bytes: int) -> Rounded:
        """float16 if it is small, or has so many channels that their scales would cost more."""
        if kernel.size < max(self.least, channel_bytes * kernel.shape[axis]):
            return Rounded(kernel.astype("<f2"))
        others = tuple(each for each in range(kernel.ndim) if each != axis)
        scales = np.maximum(np.abs(kernel).max(others, keepdims=True) / 127, np.float32(1e-20))
        return Rounded(np.rint(kernel / scales).astype(np.int8), scales)
