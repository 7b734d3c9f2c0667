"""What a run is asked to do, checked before any long work."""

import math
import numbers
import os
import re
from dataclasses import dataclass
from typing import Any

from dvn_tf.errors import DvnError
from dvn_tf.spec.tasks import MAX_SIDE, either, is_whole

DEFAULT_UNKNOWN = 0.03
DEFAULT_TEACHER, NO_TEACHER = "dinov2-small", "none"
RECIPES = ("balanced", "plain", "paper", "fine_tune")
PRECISIONS = ("auto", "float32", "bfloat16", "float16")
DEVICES = ("auto", "cpu", "gpu")
TUNINGS = ("auto", "never", "always")
STRATEGIES = ("auto", "single", "mirrored", "multi_worker")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that `train` and `extend` share. None leaves a value to the recipe or data."""

    recipe: str | None = None
    epochs: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    weight_decay: float | None = None
    sample_levels: bool = False
    tune: str = "auto"
    unknown: float | None = None
    teacher: str | None = None
    image_size: int | str | None = None
    skip_unreadable: bool = False
    precision: str = "auto"
    seed: int = 0
    device: str = "auto"
    strategy: str = "auto"
    jit_compile: bool = False
    checkpoint_seconds: float = 300
    photos: bool = True

    def __post_init__(self) -> None:
        for name, choices in (
            ("tune", TUNINGS),
            ("precision", PRECISIONS),
            ("device", DEVICES),
            ("strategy", STRATEGIES),
        ):
            self._require(name, getattr(self, name) in choices, either(choices))
        self._require("recipe", self.recipe in (None, *RECIPES), f"{either(RECIPES)}, or left out")
        for name in ("jit_compile", "photos"):
            self._require(name, getattr(self, name) in (True, False), "True or False")
        for name, least, most in (
            ("epochs", 1, 1_000_000),
            ("batch_size", 2, 65_536),
            ("seed", 0, 2**31 - 1),
        ):
            value = getattr(self, name)
            if value is not None or name == "seed":
                self._require(name, is_whole(value, least, most), f"from {least} to {most:,}")
                object.__setattr__(self, name, int(value))
        if self.teacher is not None:
            is_name = isinstance(self.teacher, str | os.PathLike) and str(self.teacher).strip()
            self._require("teacher", bool(is_name), f"{DEFAULT_TEACHER}, {NO_TEACHER} or a folder")
            object.__setattr__(self, "teacher", str(self.teacher))
        if self.image_size is not None:
            self._read_image_size()
        for name, rule in (
            ("learning_rate", "above 0"),
            ("weight_decay", "0 or more"),
            ("unknown", "a share from 0 to 0.5"),
            ("checkpoint_seconds", "0 or more"),
        ):
            value = getattr(self, name)
            if value is not None or name == "checkpoint_seconds":
                ok = isinstance(value, numbers.Real) and 0 <= float(value) < math.inf
                self._require(name, ok and (value != 0 or rule != "above 0"), rule)
                object.__setattr__(self, name, float(value))
        self._require("unknown", (self.unknown or 0) <= 0.5, "a share from 0 to 0.5")

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Settings":
        """Reads a caller's keywords."""
        if unknown := sorted(options.keys() - cls.__dataclass_fields__.keys()):
            raise DvnError(
                f"an option must be {either(list(cls.__dataclass_fields__))}; got {unknown[0]!r}"
            )
        return cls(**options)

    @property
    def image_sides(self) -> tuple[int, int] | None:
        """The width and the height that `image_size` stands for."""
        if self.image_size is None:
            return None
        width, _, height = str(self.image_size).partition("x")
        return int(width), int(height or width)

    def _read_image_size(self) -> None:
        """Spells it one way: a number for a square, and otherwise as in 224x112."""
        given: Any = self.image_size
        texts = given if isinstance(given, tuple | list) else re.split("[xX×]", str(given))
        sides = [int(side) if str(side).strip().isdecimal() else 0 for side in texts]
        is_valid = len(sides) in (1, 2) and all(4 <= side <= MAX_SIDE for side in sides)
        rule = f"from 4 to {MAX_SIDE:,}, or a width and a height, such as 224x112"
        self._require("image_size", is_valid, rule)
        size = sides[0] if sides[0] == sides[-1] else f"{sides[0]}x{sides[1]}"
        object.__setattr__(self, "image_size", size)

    def _require(self, name: str, ok: bool, rule: str) -> None:
        if not ok:
            raise DvnError(f"{name} must be {rule}; got {getattr(self, name)!r}")
