"""Writes a bundle: each weight once, every level's graphs, and the manifest."""

import hashlib
import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

import dvn_tf
from dvn_tf.export import checks
from dvn_tf.export.graphs import Graph
from dvn_tf.export.stages import Level
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.runtime import bundle
from dvn_tf.runtime.engine import Engines
from dvn_tf.runtime.manifest import TENSOR_ALIGNMENT, TYPES, manifest_checksum
from dvn_tf.runtime.planner import Accuracies
from dvn_tf.spec.progress import Progress
from dvn_tf.storage.formats import BUNDLE_FORMAT

_ALIGNMENT = 64
_PREPROCESSING = {
    "input": "float32 [batch, height, width, channels], upright RGB or grey, from 0 to 255",
    "fit": "central crop to the task's proportions, then bilinear resize",
}


def write_bundle(
    net: VirtualNetwork,
    pairs: Sequence[tuple[int, int]],
    accuracies: Accuracies,
    folder: Path,
    progress: Progress,
) -> list[dict[str, Any]]:
    """Fills an empty folder, then runs every level from it, both ways. Returns a row for each."""
    architecture = net.architecture
    pieces: dict[str, dict[str, Any]] = {}
    rows = dict(zip(net.layout.pairs(), architecture.rows(), strict=True))
    levels = [rows[pair] for pair in pairs]
    with (
        zipfile.ZipFile(folder / bundle.GRAPHS, "w") as archive,
        (folder / bundle.WEIGHTS).open("wb") as weights,
    ):
        for row, (task, level) in zip(levels, pairs, strict=True):
            row |= {"accuracy": accuracies.get((row["task"], level)), "stages": []}
            for graph in Level(net.body, task, level).stages():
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
    manifest["checksum"] = manifest_checksum(manifest)
    (folder / bundle.MANIFEST).write_text(json.dumps(manifest, separators=(",", ":")), "utf-8")
    return _check(net, pairs, folder, progress)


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
    net: VirtualNetwork, pairs: Sequence[tuple[int, int]], folder: Path, progress: Progress
) -> list[dict[str, Any]]:
    written = bundle.Bundle(folder)
    rows: list[dict[str, Any]] = []
    try:
        engines = Engines(written)
        for task, level in pairs:
            progress("checking the bundle", len(rows), len(pairs))
            name, probe = net.tasks[task - 1].name, checks.Probe(net, task, level)
            runs = (engines.load(name, level, dense) for dense in (False, True))
            difference = max(
                probe.compare("bundle", run.run(probe.images, "logits"), run.run(probe.images))
                for run in runs
            )
            size = net.cost(task, level).bytes
            rows.append({"task": name, "level": level, "bytes": size, "difference": difference})
    finally:
        written.close()
    progress("checking the bundle", len(pairs), len(pairs))
    return rows
