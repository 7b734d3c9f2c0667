"""Writes a bundle: each weight once, every level's graphs, and the manifest."""

import hashlib
import itertools
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import dvn_tf
from dvn_tf.export import checks
from dvn_tf.export.graphs import level_graph
from dvn_tf.network.extraction import affine, level_norms
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.runtime import bundle
from dvn_tf.runtime.engine import Engines
from dvn_tf.runtime.planner import Accuracies
from dvn_tf.spec.progress import Progress
from dvn_tf.storage.formats import BUNDLE_FORMAT

_ALIGNMENT = 64
_PREPROCESSING = {
    "input": "float32 [batch, height, width, channels], upright RGB or grey, from 0 to 255",
    "fit": "central crop to the task's proportions, then bilinear resize",
}


def write_bundle(
    net: VirtualNetwork, accuracies: Accuracies, folder: Path, progress: Progress
) -> list[dict[str, Any]]:
    """Fills an empty folder, then runs every level from it, both ways. Returns a row for each."""
    architecture = net.architecture
    pieces = _write_weights(net, folder / bundle.WEIGHTS)
    levels = architecture.rows()
    with zipfile.ZipFile(folder / bundle.GRAPHS, "w") as archive:
        for row, (task, level) in zip(levels, net.layout.pairs(), strict=True):
            units = sorted(row["units"])
            row["accuracy"] = accuracies.get((row["task"], level))
            row["pieces"] = [
                f"level{task}_{level}",
                *(f"input{task}_{unit}" for unit in units),
                *(f"block{i}_{o}" for i, o in itertools.product(units, units)),
            ]
            shapes = [pieces[name]["shapes"] for name in row["pieces"]]
            for key, dense in (("graph", False), ("dense_graph", True)):
                graph = level_graph(architecture, task, level, shapes, dense)
                row[key] = f"{hashlib.sha256(graph).hexdigest()[:16]}.onnx"
                if row[key] not in archive.namelist():
                    archive.writestr(zipfile.ZipInfo(row[key]), graph, zipfile.ZIP_DEFLATED)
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
    manifest["checksum"] = bundle.manifest_checksum(manifest)
    (folder / bundle.MANIFEST).write_text(json.dumps(manifest) + "\n", encoding="utf-8")
    return _check(net, folder, progress)


def _pieces(net: VirtualNetwork) -> Iterator[tuple[str, list[np.ndarray]]]:
    """The groups of weights that are resident together. Kernels are [out, in, height, width]."""
    for i, o in net.layout.blocks():
        kernels = [conv.blocks[i, o].numpy() for _, conv in sorted(net.convs.items())]
        yield f"block{i}_{o}", [kernel.transpose(3, 2, 0, 1) for kernel in kernels]
    for task, layer in net.input_layers.items():
        for unit, block in layer.blocks.items():
            yield f"input{task}_{unit}", [block.numpy().transpose(3, 2, 0, 1)]
    epsilon = net.architecture.backbone.norm_epsilon
    for task, level in net.layout.pairs():
        norms = [
            v for norm in level_norms(net, task, level).values() for v in affine(norm, epsilon)
        ]
        head = net.heads[task, level]
        weights = [] if head.input_scale is None else [head.input_scale]
        weights += itertools.chain(*zip(head.kernels, head.biases, strict=True))
        yield f"level{task}_{level}", norms + [weight.numpy() for weight in weights]


def _write_weights(net: VirtualNetwork, path: Path) -> dict[str, dict[str, Any]]:
    table = {}
    with path.open("wb") as file:
        for name, tensors in _pieces(net):
            file.write(bytes(-file.tell() % _ALIGNMENT))
            offset = file.tell()
            count = sum(file.write(t.astype(bundle.WEIGHT_TYPE).tobytes()) for t in tensors)
            table[name] = {"offset": offset, "bytes": count, "shapes": [t.shape for t in tensors]}
    return table


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _check(net: VirtualNetwork, folder: Path, progress: Progress) -> list[dict[str, Any]]:
    written, pairs = bundle.Bundle(folder), net.layout.pairs()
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
