"""Writes a bundle: each weight once, every level's graphs, and the manifest."""

import contextlib
import functools
import hashlib
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from msgspec.structs import replace

import dvn_tf
from dvn_tf.export.checks import Checker
from dvn_tf.export.contents import Contents
from dvn_tf.export.graphs import Graph
from dvn_tf.export.joining import with_whole_kernels
from dvn_tf.export.metadata import fingerprint
from dvn_tf.export.onnx_files import level_writer
from dvn_tf.runtime import bundle
from dvn_tf.runtime.answers import unknown_output
from dvn_tf.runtime.engine import Engine, Engines
from dvn_tf.runtime.manifest import TENSOR_ALIGNMENT, TYPES
from dvn_tf.runtime.planner import Accuracies
from dvn_tf.storage.manifests import LevelRecord, ManifestRecord, PieceRecord, StageRecord

_ALIGNMENT = 64
_PREPROCESSING = {
    "input": "float32 [batch, height, width, channels], upright RGB or grey, from 0 to 255",
    "fit": "bilinear resize with antialiasing, as each task's `preprocessing` says",
}


def write_bundle(
    contents: Contents, checker: Checker, accuracies: Accuracies, folder: Path
) -> list[dict[str, Any]]:
    """Fills an empty folder, then runs every level from it. Returns a row for each."""
    net, architecture, pairs = contents.net, contents.net.architecture, contents.pairs
    pieces: dict[str, PieceRecord] = {}
    costs, levels = dict(zip(net.layout.pairs(), architecture.rows(), strict=True)), []
    with (
        zipfile.ZipFile(folder / bundle.GRAPHS, "w") as archive,
        (folder / bundle.WEIGHTS).open("wb") as weights,
    ):
        for task, level in pairs:
            stages = []
            for graph in level_writer(contents, (task, level)).stages():
                stages.append(_write_stage(archive, graph))
                for name, tensors in graph.pieces.items():
                    pieces[name] = pieces.get(name) or _write_piece(weights, tensors)
            accuracy = accuracies.get((net.tasks[task - 1].name, level))
            levels.append(
                LevelRecord(
                    **costs[task, level],
                    accuracy=accuracy,
                    fingerprint=fingerprint(net, task, level),
                    stages=tuple(stages),
                )
            )
    inside = {"mean": architecture.backbone.pixel_mean, "scale": architecture.backbone.pixel_scale}
    manifest = ManifestRecord(
        written_by=f"dvn-tf {dvn_tf.__version__}",
        architecture=architecture.to_json(),
        preprocessing=_PREPROCESSING | {"inside_the_graphs": inside},
        precision=contents.options.precision,
        sharing="stages" if contents.program else "units",
        levels=tuple(levels),
        pieces=pieces,
        sha256={name: _digest(folder / name) for name in (bundle.WEIGHTS, bundle.GRAPHS)},
    )
    _write_manifest(folder, manifest)
    checked = _check(checker, pairs, folder)
    # A plan must weigh what is served, so quantised levels carry the accuracy just measured.
    served = (
        replace(row, accuracy=checker.merits.get(pair, row.accuracy))
        for row, pair in zip(levels, pairs, strict=True)
    )
    _write_manifest(folder, replace(manifest, levels=tuple(served)))
    return checked


def _write_manifest(folder: Path, manifest: ManifestRecord) -> None:
    (folder / bundle.MANIFEST).write_text(manifest.to_text(), "utf-8")


def _write_stage(archive: zipfile.ZipFile, graph: Graph) -> StageRecord:
    def write(model: bytes) -> str:
        name = f"{hashlib.sha256(model).hexdigest()[:16]}.onnx"
        if name not in archive.namelist():
            archive.writestr(zipfile.ZipInfo(name), model, zipfile.ZIP_DEFLATED)
        return name

    joined = with_whole_kernels(graph)
    constant = () if joined else graph.shared
    return StageRecord(
        pieces=tuple(graph.pieces),
        shared=tuple(place for place, name in enumerate(graph.pieces) if name in constant),
        graph=write(joined or graph.serialised(constant)),
        dense_graph=write(joined or graph.serialised(graph.pieces)),
    )


def _write_piece(file: BinaryIO, tensors: list[np.ndarray]) -> PieceRecord:
    file.write(bytes(-file.tell() % _ALIGNMENT))
    offset, types = file.tell(), tuple(tensor.dtype.name for tensor in tensors)
    for tensor, kind in zip(tensors, types, strict=True):
        file.write(bytes(-file.tell() % TENSOR_ALIGNMENT) + tensor.astype(TYPES[kind]).tobytes())
    shapes = tuple(tensor.shape for tensor in tensors)
    return PieceRecord(offset=offset, bytes=file.tell() - offset, shapes=shapes, types=types)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _check(
    checker: Checker, pairs: Sequence[tuple[int, int]], folder: Path
) -> list[dict[str, Any]]:
    """Runs float32 levels both shared and dense, and scores others as they are shared."""
    is_rounded = checker.options.precision != "float32"
    rows: list[dict[str, Any]] = []
    with contextlib.closing(bundle.Bundle(folder)) as written:
        engines, manifest = Engines(written), written.manifest
        for task, level in pairs:
            checker.progress("checking the bundle", len(rows), len(pairs))
            name = checker.net.tasks[task - 1].name
            loaded = (
                engines.load(name, level, dense)
                for dense in ([False] if is_rounded else [False, True])
            )
            found = [checker.row(task, level, functools.partial(_outputs, one)) for one in loaded]
            pieces = {
                piece for stage in manifest.stages[name, level, False] for piece in stage.pieces
            }
            stored = sum(manifest.pieces[piece].bytes for piece in pieces)
            size = stored if is_rounded else checker.net.cost(task, level).bytes
            worst = max(found, key=lambda row: row.get("difference", 0))
            rows.append({"task": name, "level": level, "bytes": size, **worst})
    checker.progress("checking the bundle", len(pairs), len(pairs))
    return rows


def _outputs(engine: Engine, images: np.ndarray) -> dict[str, np.ndarray]:
    (values, unknown), task = engine.run(images), engine.task
    outputs = {"logits": engine.run(images, "logits")[0], task.target.output_name: values}
    if unknown is not None and (name := unknown_output(task)):
        outputs[name] = unknown
    return outputs
