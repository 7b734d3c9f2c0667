"""What a bundle's manifest says of its levels and weights."""

import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dvn_tf.spec.architecture import Architecture
from dvn_tf.storage.manifests import ManifestRecord, PieceRecord, StageRecord

TYPES: dict[str, np.dtype] = {
    "float32": np.dtype("<f4"),
    "float16": np.dtype("<f2"),
    "int8": np.dtype("i1"),
    "uint8": np.dtype("u1"),
    "int32": np.dtype("<i4"),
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


class Manifest:
    """A manifest, indexed for serving. It finds now what would fail only when some level loads."""

    def __init__(self, record: ManifestRecord, graphs: Collection[str], size: int) -> None:
        self.architecture, self.sharing = (
            Architecture.from_json(record.architecture),
            record.sharing,
        )
        self.pieces = {name: _piece(name, piece, size) for name, piece in record.pieces.items()}
        levels, layout = (
            {(row.task, row.level): row for row in record.levels},
            self.architecture.layout,
        )
        every = [(layout.names[task - 1], level) for task, level in layout.pairs()]
        self.pairs = [pair for pair in every if pair in levels]
        if not levels or len(self.pairs) != len(levels):
            raise ValueError("its levels are not the network's")
        self.accuracies = {
            pair: row.accuracy for pair, row in levels.items() if row.accuracy is not None
        }
        self.precision = record.precision
        self.fingerprints = {
            pair: row.fingerprint for pair, row in levels.items() if row.fingerprint
        }
        self.architecture.check_scores(self.accuracies)
        self.stages: dict[tuple[str, int, bool], list[Stage]] = {}
        for (task, level), dense in itertools.product(self.pairs, (False, True)):
            stages = [_stage(stage, dense) for stage in levels[task, level].stages]
            pieces = {name for stage in stages for name in stage.pieces}
            has_graphs = all(stage.graph in graphs for stage in stages)
            if not (stages and has_graphs and pieces <= self.pieces.keys()):
                raise ValueError(f'task "{task}" lacks a graph or weights at level {level}')
            self.stages[task, level, dense] = stages


def _stage(stored: StageRecord, dense: bool) -> Stage:
    if dense and stored.dense_graph != stored.graph:  # One graph may serve both ways.
        return Stage(stored.dense_graph, stored.pieces, stored.pieces)
    return Stage(stored.graph, stored.pieces, tuple(stored.pieces[at] for at in stored.shared))


def _piece(name: str, stored: PieceRecord, size: int) -> Piece:
    tensors, end = [], 0
    for shape, kind in zip(stored.shapes, stored.types, strict=True):
        start = end + -end % TENSOR_ALIGNMENT
        end = start + TYPES[kind].itemsize * math.prod(shape)
        tensors.append(Tensor(start, end, TYPES[kind], shape))
    if stored.bytes != end or stored.offset + end > size:
        raise ValueError(f"piece {name} does not fit the file of weights")
    return Piece(stored.offset, end, tensors)
