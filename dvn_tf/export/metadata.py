"""Puts an `ExportRecord` inside a file of any format, and reads it back, without TensorFlow."""

import hashlib
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dvn_tf.errors import DvnError, import_extra
from dvn_tf.storage.exports import ExportRecord, decode_export

if TYPE_CHECKING:
    from dvn_tf.network.model import VirtualNetwork

NAME = "dvn.json"
EXTRA_ASSETS = "assets.extra"  # the folder of a SavedModel that TensorFlow leaves to others


def fingerprint(net: "VirtualNetwork", task: int | str, level: int) -> str:
    """A digest of the weights that one level uses. It stays when other levels change."""
    views = net.body.views(*net.layout.locate(task, level)).values()
    blocks = (block for of_layer in views for view in of_layer for block in view.variables)
    digests = sorted(
        hashlib.sha256(np.asarray(block, "<f4").tobytes()).digest() for block in blocks
    )
    return hashlib.sha256(b"".join(digests)).hexdigest()[:32]


def attach(path: Path, record: ExportRecord) -> None:
    """Adds the record to a finished file, or to the folder of a SavedModel."""
    if path.is_dir():
        (path / EXTRA_ASSETS).mkdir()
        (path / EXTRA_ASSETS / NAME).write_text(record.to_text(), "utf-8")
    elif path.suffix == ".onnx":
        import onnx

        model = onnx.load(path)
        model.metadata_props.add(key=NAME, value=record.to_text())
        onnx.save(model, path)
    else:  # A .keras file is a ZIP archive, and LiteRT keeps associated files in one at its end.
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr(zipfile.ZipInfo(NAME), record.to_text())


def read(path: Path) -> ExportRecord | None:
    """A file's record. None if it has none, or is too damaged to tell."""
    try:
        return decode_export(_text(path), path)
    except DvnError:
        raise
    except Exception:  # Each engine has its own types.
        return None


def _text(path: Path) -> str | bytes:
    if path.is_dir():
        return (path / EXTRA_ASSETS / NAME).read_bytes()
    if path.suffix != ".onnx":
        return zipfile.Path(path, NAME).read_bytes()
    ort = import_extra("onnxruntime", "onnx", f"Reading {path}")
    options = ort.SessionOptions()
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = ort.InferenceSession(path.read_bytes(), options, ["CPUExecutionProvider"])
    return str(session.get_modelmeta().custom_metadata_map[NAME])
