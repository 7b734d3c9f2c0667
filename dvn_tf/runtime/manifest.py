"""What a bundle's manifest says of its levels and weights, in any format version."""

import hashlib
import json
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from dvn_tf.runtime.costs import Sharing
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.tasks import is_whole

TYPES: dict[str, np.dtype] = {
    "float32": np.dtype("<f4"),
    "float16": np.dtype("<f2"),
    "int8": np.dtype("i1"),
}
TENSOR_ALIGNMENT = 4


class Stage(NamedTuple):
    """A graph and its weights. The `constant` pieces enter as it loads, the others as inputs."""

    graph: str
    pieces: tuple[str, ...]
    constant: tuple[str, ...]


class Tensor(NamedTuple):
    """Where a tensor lies in its piece."""

    start: int
    end: int
    dtype: np.dtype
    shape: tuple[int, ...]


class Piece(NamedTuple):
    """Tensors that are read together."""

    offset: int
    bytes: int
    tensors: list[Tensor]


def manifest_checksum(manifest: Mapping[str, Any]) -> str:
    """The SHA-256 of everything in a manifest but this checksum itself."""
    rest = {key: value for key, value in manifest.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()


class Manifest:
    """Reads a manifest's JSON, and finds now whatever would fail only when some level is loaded."""

    def __init__(self, stored: Mapping[str, Any], graphs: Collection[str], size: int) -> None:
        self.architecture = Architecture.from_json(stored["architecture"])
        self.pieces = {name: _piece(name, piece, size) for name, piece in stored["pieces"].items()}
        rows = {(row["task"], row["level"]): row for row in stored["levels"]}
        first_format, layout = stored["format_version"] == 1, self.architecture.layout
        self.sharing: Sharing = "blocks" if first_format else "units"
        every = [(layout.names[task - 1], level) for task, level in layout.pairs()]
        self.pairs = [pair for pair in every if first_format or pair in rows]
        if not rows or len(self.pairs) != len(rows):
            raise ValueError("its levels are not the network's")
        self.accuracies: dict[tuple[str, int], float] = {
            pair: row["accuracy"] for pair, row in rows.items() if row["accuracy"] is not None
        }
        if not all(0 <= accuracy <= 1 for accuracy in self.accuracies.values()):
            raise ValueError("an accuracy is not from 0 to 1")
        self.stages: dict[tuple[str, int, bool], list[Stage]] = {}
        for task, level in self.pairs:
            row = rows[task, level]
            # Format 1 has one stage for a level, and all its weights come in as inputs.
            listed = [row | {"shared": []}] if first_format else row["stages"]
            for dense in (False, True):
                stages = self.stages[task, level, dense] = [_stage(s, dense) for s in listed]
                pieces = {name for stage in stages for name in stage.pieces}
                whole = all(stage.graph in graphs for stage in stages)
                if not (stages and whole and pieces <= self.pieces.keys()):
                    raise ValueError(f'task "{task}" lacks a graph or weights at level {level}')


def _stage(stored: Mapping[str, Any], dense: bool) -> Stage:
    pieces = tuple(stored["pieces"])
    if dense:
        return Stage(stored["dense_graph"], pieces, pieces)
    return Stage(stored["graph"], pieces, tuple(pieces[place] for place in stored["shared"]))


def _piece(name: str, stored: Mapping[str, Any], size: int) -> Piece:
    shapes, offset, tensors, end = stored["shapes"], stored["offset"], [], 0
    for shape, kind in zip(shapes, stored.get("types", ["float32"] * len(shapes)), strict=True):
        start = end + -end % TENSOR_ALIGNMENT
        end = start + TYPES[kind].itemsize * math.prod(shape)
        tensors.append(Tensor(start, end, TYPES[kind], tuple(shape)))
    whole = all(is_whole(number, 0) for shape in [*shapes, [offset]] for number in shape)
    if not whole or stored["bytes"] != end or offset + end > size:
        raise ValueError(f"piece {name} does not fit the file of weights")
    return Piece(offset, end, tensors)
