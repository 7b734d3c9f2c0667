"""Tells which range an image array's values are in."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from dvn_tf.errors import DvnError

# Bicubic and Lanczos resizing ring at edges, and leave some values outside the range.
_MOST_OVERSHOOT = 0.25  # of the range, for any one value
_MOST_MEAN_OVERSHOOT = 0.02
_ABOVE_ANY_CENTRED = 160  # Pixels of 0 to 255, less ImageNet's mean, stay below this.
_CLEARLY_255 = 32
_LEAST_DARK_FRAME = 4


@dataclass
class _Values:
    """A summary of the arrays seen. `excess` sums how far values lie outside 0..1 and 0..255."""

    low: float = 0.0
    high: float = 0.0
    whole: bool = True
    count: int = 0
    below_one: int = 0  # and above 0
    types: set[str] = field(default_factory=set)
    excess: dict[int, float] = field(default_factory=lambda: {1: 0.0, 255: 0.0})

    def add(self, array: np.ndarray) -> None:
        if array.dtype.kind not in "buif":
            raise DvnError(f"pixels must be numbers; got {array.dtype}")
        self.types.add("float" if array.dtype.kind == "f" else array.dtype.name)
        if array.dtype == np.uint8 or not array.size:
            return
        if not np.isfinite(array).all():
            raise DvnError("pixels must be finite; got NaN or infinity")
        self.low, self.high = min(self.low, float(array.min())), max(self.high, float(array.max()))
        if array.dtype.kind == "f":
            self.whole = self.whole and bool((np.rint(array) == array).all())
            self.count += array.size
            self.below_one += int(np.count_nonzero((array > 0) & (array < 1)))
            for top in self.excess:
                if self.low < 0 or top < self.high <= top * (1 + _MOST_OVERSHOOT):
                    self.excess[top] += float(np.abs(array - array.clip(0, top)).sum(dtype=float))

    def ring_around(self, top: int) -> bool:
        """Whether these are floats from 0 to `top`, but for what resizing leaves."""
        return (
            self.types == {"float"}
            and not self.whole
            and self.low >= -_MOST_OVERSHOOT * self.high
            and self.high <= top * (1 + _MOST_OVERSHOOT)
            and self.excess[top] <= _MOST_MEAN_OVERSHOOT * top * self.count
        )


def pixel_scale(arrays: Iterable[np.ndarray], *, few: bool = False, resized: bool = True) -> float:
    """The factor that takes all these values to 0..255. Refuses a range that leaves doubt.

    A `few` images, unlike a whole data set, may all be dark, so low values are less evidence.
    Images that may have been `resized` may overshoot their range a little.
    """
    seen = _Values()
    for array in arrays:
        seen.add(array)
    low, high, types = seen.low, seen.high, seen.types
    if low >= 0 and high <= 1 + 1e-5 and types & {"float", "bool"}:
        if types <= {"float", "bool"}:
            return 255.0
        raise DvnError("images must share one range; got floats from 0 to 1 among integers")
    if resized and seen.ring_around(1):
        return 255.0
    if few and types == {"uint16"}:
        return 1 / 257
    # Resizing leaves fractions in 0..255, but small fractions are some other scale.
    dark = few and high >= _LEAST_DARK_FRAME and seen.below_one <= seen.count / 2
    if low >= 0 and high < 255.5 and (seen.whole or dark or high >= _CLEARLY_255):
        return 1.0
    if resized and high >= _ABOVE_ANY_CENTRED and seen.ring_around(255):
        return 1.0
    if types == {"uint16"}:
        return 1 / 257
    raise DvnError(
        f"pixels must run from 0 to 255, or be floats from 0 to 1; got values from {low:g} to "
        f"{high:g}. Undo any normalisation, as the network does its own, or give uint8"
    )
