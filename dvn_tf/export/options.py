"""The options of an export, checked when they are made."""

from dataclasses import dataclass
from typing import Any, cast

from dvn_tf.errors import DvnError
from dvn_tf.runtime.budgets import Budget, parse_budget
from dvn_tf.spec.tasks import either, is_whole
from dvn_tf.storage.exports import Precision

FORMATS = ("saved_model", "keras", "litert", "onnx", "mediapipe", "micro", "bundle", "web")
MAX_BATCH_SIZE = 1024
_QUANTIZED_FORMATS = ("litert", "onnx", "mediapipe", "micro", "bundle")


@dataclass(frozen=True)
class Options:
    """What kind of files to write. `export_model` explains each field."""

    format: str
    precision: Precision = "float32"
    together: bool = False
    batch_size: int | None = None
    budget: Budget | None = None
    ram: int | None = None

    @property
    def engine(self) -> str:
        """The key of `CONVERTERS` whose packages write and run such files."""
        engines = {"mediapipe": "litert", "micro": "litert", "bundle": "onnx"}
        return engines.get(self.format, self.format)


def checked_options(
    format: str,
    quantize: str | None,
    together: bool,
    level: Any,
    batch_size: int | None,
    budget: Budget | None,
    ram: Budget | None,
) -> Options:
    """Refuses what cannot go together, and adds what `micro` implies."""
    if format not in FORMATS:
        raise DvnError(f"format must be {either(FORMATS)}; got {format!r}")
    if quantize not in (None, "int8", "float16"):
        raise DvnError(f"quantize must be int8 or float16, or be left out; got {quantize!r}")
    if quantize and format not in _QUANTIZED_FORMATS:
        raise DvnError(f"--quantize needs --format={either(_QUANTIZED_FORMATS)}; got {format!r}")
    if batch_size is not None and not is_whole(batch_size, 1, MAX_BATCH_SIZE):
        raise DvnError(f"batch_size must be from 1 to {MAX_BATCH_SIZE}; got {batch_size!r}")
    if format == "micro":
        if quantize == "float16" or batch_size not in (None, 1):
            raise DvnError(
                "--format=micro is always int8, with a batch of 1; leave --quantize and "
                "--batch_size out"
            )
        quantize, together, batch_size = "int8", True, 1
    else:
        _check_without_micro(format, together, level, batch_size, budget, ram)
    if together and isinstance(level, list | tuple) and len(level) > 1:
        raise DvnError(f"one file holds one level of each task; got the levels {list(level)}")
    parse_budget(budget, 10**9)
    if str(ram).strip().endswith("%"):
        raise DvnError(f"--ram must be a size, such as 512kB; got {ram!r}")
    return Options(
        format,
        cast(Precision, quantize or "float32"),
        bool(together),
        batch_size and int(batch_size),
        budget,
        None if ram is None else parse_budget(ram, 0),
    )


def _check_without_micro(
    format: str,
    together: bool,
    level: Any,
    batch_size: int | None,
    budget: Budget | None,
    ram: Budget | None,
) -> None:
    for flag, is_given in (("--together", together), ("--batch_size", batch_size)):
        if is_given and format not in ("litert", "onnx"):
            raise DvnError(f"{flag} needs --format=litert or --format=onnx; got {format!r}")
    if ram is not None:
        raise DvnError("--ram bounds the arena of --format=micro; use that format, or drop --ram")
    if budget is not None and not together:
        raise DvnError("--budget chooses the levels of --together; add that, or give --level")
    if budget is not None and level is not None:
        raise DvnError("give a level or a budget, not both")
