"""What an exported file says of itself, as typed records. docs/exports.md describes them."""

import json
from collections.abc import Sequence
from typing import Literal

import msgspec

from dvn_tf.spec.preprocessing import Preprocessing
from dvn_tf.spec.targets import TARGETS
from dvn_tf.spec.tasks import Task
from dvn_tf.storage import migrations
from dvn_tf.storage.formats import EXPORT_FORMAT, check_version
from dvn_tf.storage.records import Record

Precision = Literal["float32", "float16", "int8"]


class InputRecord(Record, frozen=True, kw_only=True):
    """The tensor `images`. `pixel_range` has the values of black and of white."""

    type: Literal["float32", "int8"] = "float32"
    axes: str = "batch, height, width, channels"
    pixel_range: tuple[int, int] = (0, 255)
    channel_order: Literal["RGB", "grey"]


class ExportedLevel(Record, frozen=True, kw_only=True):
    """One (task, level) in a file. `fingerprint` identifies the float32 weights that it is of.

    `output_offset` is to be added to a `micro` file's output. A number's `label_mean` and
    `label_deviation` are those of the training labels.
    """

    task: str
    level: int
    fingerprint: str
    target: str
    labels: tuple[str, ...]
    label_mean: float = 0.0
    label_deviation: float = 1.0
    output: str
    output_offset: float = 0.0
    detects_unknown: bool = False
    unknown_output: str | None = None
    image_shape: tuple[int, int, int]
    preprocessing: Preprocessing

    def as_task(self) -> Task:
        """The task, as far as scoring the file needs it."""
        return Task(
            self.task,
            self.labels,
            self.image_shape,
            target=TARGETS[self.target]((), self.label_mean, self.label_deviation),
            detects_unknown=self.detects_unknown,
            preprocessing=self.preprocessing,
        )


class ExportRecord(Record, frozen=True, kw_only=True):
    """All that a file says of itself. `format` is the one that `export_model` was given."""

    format_version: int = EXPORT_FORMAT
    written_by: str
    format: str
    precision: Precision
    input: InputRecord
    levels: tuple[ExportedLevel, ...]

    def to_text(self) -> str:
        """The JSON."""
        return json.dumps(self.as_row())


def task_without_record(name: str, labels: Sequence[str], image_shape: Sequence[int]) -> Task:
    """The task of an exported file that holds no record."""
    return Task(name, labels, image_shape, preprocessing=migrations.UNSTATED_PREPROCESSING)


def decode_export(text: str | bytes, what: object) -> ExportRecord:
    """The inverse of `to_text`."""
    stored = json.loads(text)
    check_version(what, stored.get("format_version"), EXPORT_FORMAT)
    return msgspec.convert(stored, ExportRecord)
