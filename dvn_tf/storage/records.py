"""`run.json`, as typed records that are checked when they are read. docs/runs.md describes them."""

from typing import Any, Literal

import msgspec
from msgspec import UNSET, UnsetType

from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.targets import Target
from dvn_tf.storage.formats import RUN_FORMAT

Row = dict[str, Any]


class Record(msgspec.Struct, frozen=True, kw_only=True):
    """The base of all stored records."""

    def as_row(self) -> Row:
        """The fields as plain values, without those that are unset."""
        return dict(msgspec.to_builtins(self))


class RunSettings(Record, frozen=True, kw_only=True):
    """Every setting that decides the weights. None is a setting that the run has no use for."""

    method: str
    backbone: str
    recipe: str
    units: int | None = None
    keep: str | None = None
    phases: str | None = None  # the digest of a caller's own method
    epochs: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    weight_decay: float | None = None
    sample_levels: bool = False
    tune: str | None = None
    unknown: float = 0.0
    teacher: str | None = None
    unlabelled: str | None = None  # the digest of the unlabelled photos
    image_size: int | str | None = None
    precision: str = "auto"
    seed: int = 0


class DataRecord(Record, frozen=True, kw_only=True):
    """One task's images. Of a task that came with a bare `.keras` file, nothing is known.

    `implied_options` are sets of source options that the run did not state, because they were the
    defaults when it began. Reading its source again tries each, until the fingerprint matches.
    """

    trained: bool = False
    source: str | None = None
    read_as: str | None = None
    fingerprint: str | None = None
    train: int | None = None
    held_out: int | None = None
    held_out_digest: str | None = None
    split_made: bool | None = None
    flip: bool | None = None
    mirrored: bool | None = None  # what became of `flip`
    taught: bool = False  # whether some level learnt from unlabelled photos
    crop: bool | None = None
    costs: dict[str, float] = {}
    added_classes: bool = False  # Then `source` has only some of the task's photos.
    skipped: int = 0
    skipped_files: tuple[str, ...] = ()
    implied_options: tuple[dict[str, str], ...] = ()


class ParentRecord(Record, frozen=True, kw_only=True):
    """The model that `extend` started from, and the digest of its weights."""

    path: str | None
    fingerprint: str


class PretrainedRecord(Record, frozen=True, kw_only=True):
    """Where pretrained weights came from, and their digest."""

    source: str
    fingerprint: str


class Hardware(Record, frozen=True, kw_only=True):
    """The machine that last trained the run."""

    system: str = ""
    cpu: str = ""
    cores: int | None = None
    gpus: tuple[str, ...] = ()
    replicas: int = 1
    workers: int = 1
    dtype: str = "float32"


class Result(Record, frozen=True, kw_only=True):
    """A level's score on the held-out images. `seen` of them were left out, as trained on.

    `scores` are whichever metrics the task's target gives. In a row, they stand beside the rest.
    """

    task: str
    level: int
    accuracy: float | None = None
    low: float | None = None
    high: float | None = None
    examples: int = 0
    turned_away: int = 0
    seen: int | None = None
    scores: dict[str, float | None] = {}

    @classmethod
    def nested(cls, row: Row) -> Row:
        """A row, with its target's metrics moved into `scores`."""
        own = {name: value for name, value in row.items() if name in cls.__struct_fields__}
        return own | {"scores": {name: row[name] for name in row if name not in own}}

    def as_row(self) -> Row:
        row = super().as_row()
        del row["scores"]
        return row | self.scores

    def merit(self, target: Target) -> float | None:
        """What the planner maximises, from 0 to 1."""
        score = self.as_row().get(target.merit)
        return None if score is None else max(float(score), 0.0)


class Retention(Record, frozen=True, kw_only=True):
    """An old level after `extend`: its score before and after, or else its `agreement`."""

    task: str
    level: int
    metric: str | UnsetType = UNSET
    before: float | UnsetType | None = UNSET
    before_low: float | UnsetType | None = UNSET
    before_high: float | UnsetType | None = UNSET
    after: float | UnsetType = UNSET
    low: float | UnsetType = UNSET
    high: float | UnsetType = UNSET
    examples: int | UnsetType = UNSET
    agreement: float | UnsetType = UNSET


class Calibration(Record, frozen=True, kw_only=True):
    """The temperature that a level was given after its gradient steps."""

    task: str
    level: int
    temperature: float
    examples: int


class TuningResult(Record, frozen=True, kw_only=True):
    """A level's `frozen` and `tuned` score on its task's validation images, and what came of it."""

    task: str
    level: int
    kept: bool
    frozen: float | None
    tuned: float | None
    examples: int
    epochs: int
    batch_size: int
    learning_rate: float


class TaughtLevel(Record, frozen=True, kw_only=True):
    """A level's cross-validated score from the labelled photos `alone`, and when `taught`."""

    level: int
    kept: bool
    alone: float | None
    taught: float | None


class TeachingResult(Record, frozen=True, kw_only=True):
    """What became of a task's unlabelled `photos`.

    `validated` is the teacher's own cross-validated score. `doubted` counts the training images
    whose label it disagrees with.
    """

    task: str
    teacher: PretrainedRecord
    validated: float | None
    photos: int
    like_held_out: int
    already_labelled: int
    unrelated: int = 0
    model_labelled: int = 0
    doubted: int = 0
    levels: tuple[TaughtLevel, ...] = ()

    def left_out_in_words(self) -> str:
        """The photos that were not used, by reason."""
        counts = {
            "too like a held-out photo": self.like_held_out,
            "already labelled": self.already_labelled,
            "unrelated to the task": self.unrelated,
        }
        return ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)


class RunRecord(Record, frozen=True, kw_only=True):
    """What was run, on what, and with which results.

    `kept_defaults` names the settings that the run keeps when its command leaves them out, even if
    the default is now another one. "network" stands for the backbone and the layout, and "input"
    for each task's image shape and preprocessing.
    """

    format_version: int = RUN_FORMAT
    command: Literal["train", "extend"]
    finished: bool
    seconds: float = 0.0
    settings: RunSettings
    kept_defaults: tuple[str, ...] = ()
    frozen_trunk: bool = False
    parent: ParentRecord | None = None
    pretrained: PretrainedRecord | None = None
    data: dict[str, DataRecord]
    architecture: dict[str, Any]
    planned: dict[str, Any] | None = None  # the architecture before tuning added levels
    versions: dict[str, str] = {}
    hardware: Hardware = Hardware()
    results: tuple[Result, ...] = ()
    retention: tuple[Retention, ...] = ()
    calibration: tuple[Calibration, ...] = ()
    teaching: tuple[TeachingResult, ...] = ()
    tuning: tuple[TuningResult, ...] = ()

    def as_row(self) -> Row:
        return super().as_row() | {"results": [result.as_row() for result in self.results]}

    def planned_architecture(self) -> Architecture:
        """The network that the run began with."""
        return Architecture.from_json(self.planned or self.architecture)

    def merits(self) -> dict[tuple[str, int], float]:
        """By task and level, what the planner maximises, where it was measured."""
        architecture = Architecture.from_json(self.architecture)
        found = {(r.task, r.level): r.merit(architecture.task(r.task).target) for r in self.results}
        return {pair: merit for pair, merit in found.items() if merit is not None}

    def rows(self) -> list[Row]:
        """Each (task, level)'s cost, with whatever was measured of it."""
        rows = Architecture.from_json(self.architecture).rows()
        for measured in (self.results, self.retention):
            by_level = {(each.task, each.level): each.as_row() for each in measured}
            rows = [row | by_level.get((row["task"], row["level"]), {}) for row in rows]
        return rows
