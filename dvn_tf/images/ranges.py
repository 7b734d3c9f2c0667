"""Tells which range an image array's values are in."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.spec.preprocessing import Preprocessing

# Bicubic and Lanczos resizing ring at edges, and leave some values outside the range.
_MOST_OVERSHOOT = 0.25  # of the range, for any one value
_MOST_MEAN_OVERSHOOT = 0.02
_ABOVE_ANY_CENTRED = 160  # Pixels of 0 to 255, less ImageNet's mean, stay below this.
_CLEARLY_255 = 32
_LEAST_DARK_FRAME = 4
_DEPTHS = (8, 10, 12, 14, 16)


@dataclass
class Values:
    """A summary of the arrays seen. `excess` sums how far values lie outside 0..1 and 0..255."""

    low: float = 0.0
    high: float = 0.0
    whole: bool = True
    count: int = 0
    below_one: int = 0  # and above 0
    types: set[str] = field(default_factory=set)
    excess: dict[int, float] = field(default_factory=lambda: {1: 0.0, 255: 0.0})

    @classmethod
    def of(cls, arrays: Iterable[np.ndarray]) -> "Values":
        seen = cls()
        for array in arrays:
            seen.add(array)
        return seen

    def add(self, array: np.ndarray) -> None:
        if array.dtype == np.uint16 and array.ndim > 2 and array.shape[-1] == 4:
            array = array[..., :3]  # Alpha fills all 16 bits, whatever the camera's depth.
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

    def include(self, other: "Values") -> None:
        """Adds the arrays that another summary has seen."""
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)
        self.whole = self.whole and other.whole
        self.count += other.count
        self.below_one += other.below_one
        self.types |= other.types
        for top in self.excess:
            self.excess[top] += other.excess[top]

    @property
    def run_to_one(self) -> bool:
        """Whether these are floats or booleans from 0 to 1."""
        within = self.low >= 0 and self.high <= 1 + 1e-5
        return bool(within and self.types & {"float", "bool"}) or self.ring_around(1)

    def ring_around(self, top: int) -> bool:
        """Whether these are floats from 0 to `top`, but for what resizing leaves."""
        return (
            self.types == {"float"}
            and not self.whole
            and self.low >= -_MOST_OVERSHOOT * self.high
            and self.high <= top * (1 + _MOST_OVERSHOOT)
            and self.excess[top] <= _MOST_MEAN_OVERSHOOT * top * self.count
        )


def find_white(seen: Values) -> int:
    """White in a whole source: 1, or the top of the least usual depth that holds its values."""
    if seen.whole and seen.low >= 0:
        for bits in _DEPTHS:
            if 255 < seen.high < 2**bits:
                return 2**bits - 1
    return round(255 / pixel_scale(seen))


def task_scale(
    seen: Values, preprocessing: Preprocessing, *, in_file: bool = False
) -> float | None:
    """The factor to 0..255 in a task's own range; None if the values must be judged by themselves.

    Values a little above white are clipped. Values far above it have some other range.
    """
    white: float | None = preprocessing.white
    if "float" in seen.types:
        # Floats may be a deep camera's integers, converted.
        white = preprocessing.float_white or (white if white != 255 else None)
        # A program often divides by white itself, which it cannot do to a file.
        as_trained = in_file and preprocessing.float_white
        if seen.run_to_one and not as_trained:
            return None
    if white is None or seen.types <= {"uint8", "bool"}:
        return None
    if white <= 255 and "float" in seen.types and not in_file and seen.low < 0:
        return None  # These may be normalised.
    may_be_8_bits = not in_file and "uint16" not in seen.types and 0 < seen.high < 255.5 < white
    if may_be_8_bits and white >= 2**14 - 1:
        return None  # In the task's range they would be black.
    if may_be_8_bits and "float" in seen.types and not preprocessing.float_white:
        raise DvnError(
            f"cannot tell whether floats up to {seen.high:g} run to 255 or, as the task's images "
            f"do, to {white:g}. Give uint8 for the first, or uint16 for the second"
        )
    if seen.low >= -_MOST_OVERSHOOT * seen.high and seen.high <= white * (1 + _MOST_OVERSHOOT):
        return 255 / white
    fills_16_bits = seen.types == {"uint16"} and seen.high >= 2**14
    if white <= 255 and (fills_16_bits or "float" in seen.types):
        return None
    raise DvnError(
        f"the task's images have values from 0 to {white:g}; got values from {seen.low:g} to "
        f"{seen.high:g}. Scale them to that range or to uint8, or train with the camera's depth, "
        "such as ,bits=12"
    )


def pixel_scale(seen: Values, *, few: bool = False, resized: bool = True) -> float:
    """The factor that takes all these values to 0..255. Refuses a range that leaves doubt.

    A `few` images, unlike a whole data set, may all be dark, so low values are less evidence.
    Images that may have been `resized` may overshoot their range a little.
    """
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
        f"{high:g}. Undo any normalisation, as the network does its own, or give uint8. "
        "For a camera's own values, name its depth, such as ,bits=12"
    )
