"""A bundle's `manifest.json`, as typed records. docs/runtime.md describes the bundle's files."""

import hashlib
import json
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import msgspec

from dvn_tf.storage.exports import Precision
from dvn_tf.storage.formats import BUNDLE_FORMAT
from dvn_tf.storage.records import Record

KIND = "dvn-tf bundle"

Count = Annotated[int, msgspec.Meta(ge=0)]
Sharing = Literal["units", "blocks", "stages"]
"""What a bundle's levels hold once in memory: the float32 kernels of the same units, each float32
block, or each stage's weights in the types in which they are stored."""


class StageRecord(Record, frozen=True, kw_only=True):
    """A run of layers: its two ONNX graphs, its weights, and which of those no task owns."""

    pieces: tuple[str, ...]
    shared: tuple[Count, ...]  # positions in `pieces`
    graph: str
    dense_graph: str


class LevelRecord(Record, frozen=True, kw_only=True):
    """One (task, level): its cost, its measured accuracy, and the stages that compute it."""

    task: str
    level: int
    units: tuple[int, ...]
    parameters: int
    macs: int
    bytes: int
    accuracy: float | None
    fingerprint: str | None = None  # as in `exports.ExportedLevel`
    stages: tuple[StageRecord, ...]


class PieceRecord(Record, frozen=True, kw_only=True):
    """Tensors that lie together in the file of weights, and are read together."""

    offset: Count
    bytes: Count
    shapes: tuple[tuple[Count, ...], ...]
    types: tuple[str, ...]


class ManifestRecord(Record, frozen=True, kw_only=True):
    """All that a bundle says of itself. `sha256` has the checksums of its other files."""

    format: str = KIND
    format_version: int = BUNDLE_FORMAT
    written_by: str
    architecture: dict[str, Any]
    preprocessing: dict[str, Any]
    precision: Precision = "float32"
    sharing: Sharing = "units"
    levels: tuple[LevelRecord, ...]
    pieces: dict[str, PieceRecord]
    sha256: dict[str, str]

    def to_text(self) -> str:
        """The JSON, with its own checksum."""
        stored = self.as_row()
        return json.dumps(stored | {"checksum": manifest_checksum(stored)}, separators=(",", ":"))


def manifest_checksum(stored: Mapping[str, Any]) -> str:
    """The SHA-256 of everything in a manifest but this checksum itself."""
    rest = {key: value for key, value in stored.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()
