"""How a photo becomes a task's pixels, apart from their shape."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from dvn_tf.errors import DvnError
from dvn_tf.spec.checks import either, is_whole

RESIZES = {
    "stretch": "The whole photo is resized to {size}.",
    "crop": "The middle of the photo is cut out and resized to {size}. Its edges are not seen.",
    "pad": "The whole photo is resized to fit {size}, with black bars beside it.",
}


@dataclass(frozen=True)
class Preprocessing:
    """With a task's `image_shape`, all that decides which pixels a photo gives.

        Preprocessing(resize="pad", white=4095)  # a 12-bit camera, with black bars

    `load_data` finds `white`, `float_white` and `background` from a whole source. Where one of
    them is None, each image is judged by itself.

    Attributes:
        resize: "stretch" shows the whole photo, "crop" its middle, and "pad" the whole photo
            between black bars.
        white: The value that counts as white in integers of more than 8 bits.
        float_white: The value that counts as white in floats.
        background: The grey level, from 0 to 255, behind transparent pixels.
        check_alpha: Whether a fourth channel that is 0 everywhere is taken as padding, and an
            image that would vanish into the background is refused.
        color_profiles: Whether an embedded ICC profile is used to convert the colours to sRGB.
    """

    resize: str = "stretch"
    white: int | None = None
    float_white: float | None = None
    background: int | None = None
    check_alpha: bool = True
    color_profiles: bool = True

    def __post_init__(self) -> None:
        white, top, grey = self.white, self.float_white, self.background
        is_number = isinstance(top, int | float) and not isinstance(top, bool)
        self._check("resize", self.resize in RESIZES, either(list(RESIZES)))
        self._check("white", white is None or is_whole(white, 255), "a whole number from 255 up")
        self._check("float_white", top is None or (is_number and 0 < top < math.inf), "above 0")
        self._check("background", grey is None or is_whole(grey, 0, 255), "from 0 to 255")
        for name in ("check_alpha", "color_profiles"):
            self._check(name, isinstance(getattr(self, name), bool), "True or False")
        for name, plain in (("white", int), ("float_white", float), ("background", int)):
            if getattr(self, name) is not None:  # JSON cannot hold NumPy's numbers.
                object.__setattr__(self, name, plain(getattr(self, name)))

    def in_words(self, shape: tuple[int, int, int]) -> str:
        """How a photo is fitted to an input of this shape, as a sentence."""
        height, width, channels = shape
        grey = " in grey" if channels == 1 else ""
        return RESIZES[self.resize].format(size=f"{width} × {height} pixels{grey}")

    def _check(self, name: str, is_right: bool, rule: str) -> None:
        if not is_right:
            raise DvnError(f"{name} must be {rule}; got {getattr(self, name)!r}")


class InputSpec(NamedTuple):
    """What one input of a model takes. A plain pair of the two serves as well."""

    shape: tuple[int, int, int]
    preprocessing: Preprocessing
