"""Looks at a whole source, to find its input's shape and its preprocessing."""

import logging
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dvn_tf.data import cache
from dvn_tf.data.decoding import decoders, in_parallel
from dvn_tf.data.listing import Arrays, Images, Traits
from dvn_tf.data.source import Size
from dvn_tf.errors import DvnError
from dvn_tf.images.colors import choose_background
from dvn_tf.images.ranges import Values, find_white
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.tasks import MAX_SIDE, is_whole

_log = logging.getLogger(__name__)
_KEPT_SIDE = 128
_AGREEING_SHARE = 0.9
_TOLERANCE = 1.15  # Proportions that differ by less than this factor agree.
_LONGEST = 8  # No input is more times as long as it is wide.


@dataclass(frozen=True)
class Survey:
    """What a source's images have in common.

    Attributes:
        channels: 1 if all are grey, and otherwise 3.
        small_size: The [width, height] that they all share, if it is small enough to keep.
        side: The side of the square that suits them: 32, 64 or 96.
        proportions: Width over height, if most of the images agree on it.
        white, float_white, background: See `Preprocessing`.
        dark: How many images stay below a sixteenth of white, if they seem to have another range.
    """

    channels: int
    small_size: list[int] | None
    side: int
    proportions: float | None
    white: int
    float_white: float | None
    background: int | None
    dark: int

    def size(self, default_side: int | None, resize: str) -> Size:
        """The input's size, where the user has chosen none. A crop is square."""
        if self.small_size and default_side is None:
            return Size(*self.small_size)
        proportions = None if resize == "crop" else self.proportions
        return input_size([proportions], default_side or self.side)


def input_size(proportions: Iterable[float | None], side: int) -> Size:
    """One size, of about `side` squared pixels, for sources that have these proportions.

    It is a square unless they all agree.

    Examples:
        >>> input_size([2.0, 1.9], 160)
        Size(width=224, height=112)
    """
    if not is_whole(side, 1, MAX_SIDE):
        raise DvnError(f"default_side must be a whole number from 1 to {MAX_SIDE}; got {side!r}")
    ratio = _agreed([each or 1.0 for each in proportions], share=1) or 1.0
    if 1 / _TOLERANCE < ratio < _TOLERANCE:
        return Size(side, side)
    stretch = math.sqrt(min(max(ratio, 1 / _LONGEST), _LONGEST))
    step = 16 if side >= 128 else 8  # A network halves the sides several times.
    width, height = (max(round(n / step), 1) * step for n in (side * stretch, side / stretch))
    return Size(min(width, MAX_SIDE), min(height, MAX_SIDE))


def survey(
    images: Images,
    rows: np.ndarray,
    others: np.ndarray,
    bits: int | None,
    purpose: object,
    progress: Progress,
) -> Survey:
    """The shape is that of `rows`. The range and the background must suit the `others` too."""
    every = np.concatenate([rows, others])

    def traits(row: int) -> Traits | None:
        try:
            return images.traits(row)
        except DvnError:
            return None  # Decoding names it.

    def compute() -> dict[str, Any]:
        shapes: Counter[tuple[int, int, int]] = Counter()
        integers, floats, peaks = Values(), Values(), []
        hiding: set[int] | None = None
        for done, found in enumerate(in_parallel(traits, every), 1):
            if found and done <= len(rows):
                shapes[found.shape] += 1
            if found and found.values:
                (floats if "float" in found.values.types else integers).include(found.values)
                peaks.append(found.values.high)
            if found and found.hiding is not None:
                hiding = found.hiding | (hiding or set())
            if done % 512 == 0 or done == len(every):
                progress("Measuring images", done, len(every))
        if isinstance(images, Arrays):
            (floats if "float" in images.values.types else integers).include(images.values)
        white, float_white = _whites(integers, floats, bits)
        shares = np.divide(peaks, float_white or white)
        dark = shares < 1 / 16
        # Either most images lack 4 bits, or some lack 8 without being blank.
        is_mixed = 2 * dark.sum() > len(dark) or ((shares > 0) & (shares < 1 / 250)).any()
        return _sizes(shapes) | {
            "white": white,
            "float_white": float_white,
            "background": None if hiding is None else choose_background(hiding),
            "dark": int(dark.sum()) if is_mixed else 0,
        }

    stamp = images.stamp(every)
    stamps = stamp and (stamp, len(rows), bits, decoders())
    return Survey(**cache.cached_json(("survey", purpose), stamps, compute))


def warn_of_darkness(found: Survey, where: str) -> None:
    """Tells of a source in which the files seem to differ in their range."""
    if found.dark:
        _log.warning(
            "%s is read with %g as white, and then %d of its images are nearly black. If its "
            "files differ in their range, convert them to one; or name the depth with ,bits=",
            *(where, found.float_white or found.white, found.dark),
        )


def _whites(integers: Values, floats: Values, bits: int | None) -> tuple[int, float | None]:
    if bits:
        highest = max(integers.high, floats.high)
        if highest >= 2**bits:
            raise DvnError(
                f"bits={bits} holds values up to {2**bits - 1}; got {highest:g}. Raise it, or "
                "leave it out"
            )
        white = 2**bits - 1
        return white, (1 if floats.run_to_one else white) if floats.types else None
    white = max(find_white(integers), 255) if integers.types else 255
    return white, find_white(floats) if floats.types else None


def _sizes(shapes: Counter[tuple[int, int, int]]) -> dict[str, Any]:
    sizes = {(width, height) for height, width, _ in shapes}
    shorter = sorted(min(shape[:2]) for shape in shapes.elements()) or [0]
    is_kept = len(sizes) == 1 and max(max(sizes)) <= _KEPT_SIDE
    return {
        "channels": max((shape[2] for shape in shapes), default=3),
        "small_size": list(max(sizes)) if is_kept else None,
        "side": min(max(shorter[len(shorter) // 2] // 32 * 32, 32), 96),
        "proportions": _agreed([w / h for h, w, _ in shapes.elements()], _AGREEING_SHARE),
    }


def _agreed(ratios: list[float], share: float) -> float | None:
    """The median, if this share of the ratios is near it."""
    if not ratios:
        return None
    median = float(np.median(ratios))
    near = np.abs(np.log(np.divide(ratios, median))) < math.log(_TOLERANCE)
    return median if near.mean() >= share else None
