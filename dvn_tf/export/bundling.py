"""Writes a bundle: each weight once, every level's graphs, and the manifest."""

import contextlib
import functools
import hashlib
import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

import dvn_tf
from dvn_tf.export.checks import Checker
from dvn_tf.export.graphs import Graph
from dvn_tf.export.rounding import Int8
from dvn_tf.export.stages import Level
from dvn_tf.runtime import bundle
from dvn_tf.runtime.engine import Engine, Engines
from dvn_tf.runtime.manifest import TENSOR_ALIGNMENT, TYPES, manifest_checksum
from dvn_tf.runtime.planner import Accuracies
from dvn_tf.storage.formats import BUNDLE_FORMAT

_ALIGNMENT = 64
_PREPROCESSING = {
    "input": "float32 [batch, height, width, channels], upright RGB or grey, from 0 to 255",
    "fit": "central crop to the task's proportions, then bilinear resize",
}


def write_bundle(
    checker: Checker,
    pairs: Sequence[tuple[int, int]],
    accuracies: Accuracies,
    folder: Path,
    int8: Int8 | None,
) -> list[dict[str, Any]]:
    """Fills an empty folder, then runs every level from it. Returns a row for each."""
    net, architecture = checker.net, checker.net.architecture
    pieces: dict[str, dict[str, Any]] = {}
    rows = dict(zip(net.layout.pairs(), architecture.rows(), strict=True))
    levels = [rows[pair] for pair in pairs]
    with (
        zipfile.ZipFile(folder / bundle.GRAPHS, "w") as archive,
        (folder / bundle.WEIGHTS).open("wb") as weights,
    ):
        for row, (task, level) in zip(levels, pairs, strict=True):
            row |= {"accuracy": accuracies.get((row["task"], level)), "stages": []}
            for graph in Level(net.body, task, level).stages(pairs, int8):
                row["stages"].append(_write_stage(archive, graph))
                for name, tensors in graph.pieces.items():
                    pieces[name] = pieces.get(name) or _write_piece(weights, tensors)
    inside = {"mean": architecture.backbone.pixel_mean, "scale": architecture.backbone.pixel_scale}
    manifest = {
        "format": bundle.KIND,
        "format_version": BUNDLE_FORMAT,
        "written_by": f"dvn-tf {dvn_tf.__version__}",
        "architecture": architecture.to_json(),
        "preprocessing": _PREPROCESSING | {"inside_the_graphs": inside},
        "levels": levels,
        "pieces": pieces,
        "sha256": {name: _digest(folder / name) for name in (bundle.WEIGHTS, bundle.GRAPHS)},
    }
    _write_manifest(folder, manifest)
    checked = _check(checker, pairs, folder, int8)
    for row, found in zip(levels, checked, strict=True):  # A plan must weigh what is served.
        row["accuracy"] = found.get("after", row["accuracy"])
    _write_manifest(folder, manifest)
    return checked


def _write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    whole = manifest | {"checksum": manifest_checksum(manifest)}
    (folder / bundle.MANIFEST).write_text(json.dumps(whole, separators=(",", ":")), "utf-8")


def _write_stage(archive: zipfile.ZipFile, graph: Graph) -> dict[str, Any]:
    shared = [place for place, name in enumerate(graph.pieces) if name in graph.shared]
    stage: dict[str, Any] = {"pieces": list(graph.pieces), "shared": shared}
    for key, constant in (("graph", graph.shared), ("dense_graph", graph.pieces)):
        model = graph.serialised(constant)
        stage[key] = f"{hashlib.sha256(model).hexdigest()[:16]}.onnx"
        if stage[key] not in archive.namelist():
            archive.writestr(zipfile.ZipInfo(stage[key]), model, zipfile.ZIP_DEFLATED)
    return stage


def _write_piece(file: BinaryIO, tensors: list[np.ndarray]) -> dict[str, Any]:
    file.write(bytes(-file.tell() % _ALIGNMENT))
    offset, types = file.tell(), [tensor.dtype.name for tensor in tensors]
    for tensor, kind in zip(tensors, types, strict=True):
        file.write(bytes(-file.tell() % TENSOR_ALIGNMENT) + tensor.astype(TYPES[kind]).tobytes())
    piece = {"offset": offset, "bytes": file.tell() - offset, "shapes": [t.shape for t in tensors]}
    return piece if set(types) == {"float32"} else piece | {"types": types}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _check(
    checker: Checker, pairs: Sequence[tuple[int, int]], folder: Path, int8: Int8 | None
) -> list[dict[str, Any]]:
    """Runs float32 levels both shared and dense, and scores int8 ones as they are shared."""
    rows: list[dict[str, Any]] = []
    with contextlib.closing(bundle.Bundle(folder)) as written:
        engines, manifest = Engines(written), written.manifest
        for task, level in pairs:
            checker.progress("checking the bundle", len(rows), len(pairs))
            name = checker.net.tasks[task - 1].name
            loaded = (
                engines.load(name, level, dense) for dense in ([False] if int8 else [False, True])
            )
            found = [checker.row(task, level, functools.partial(_outputs, one)) for one in loaded]
            pieces = {
                piece for stage in manifest.stages[name, level, False] for piece in stage.pieces
            }
            stored = sum(manifest.pieces[piece].bytes for piece in pieces)
            size = stored if int8 else checker.net.cost(task, level).bytes
            worst = max(found, key=lambda row: row.get("difference", 0))
            rows.append({"task": name, "level": level, "bytes": size, **worst})
    checker.progress("checking the bundle", len(pairs), len(pairs))
    return rows


def _outputs(engine: Engine, images: np.ndarray) -> dict[str, np.ndarray]:
    return {"logits": engine.run(images, "logits"), "probabilities": engine.run(images)}
