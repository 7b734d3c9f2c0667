"""Opens a bundle, checks it, and maps its weights. docs/runtime.md describes the files."""

import hashlib
import io
import json
import math
import mmap
import os
import threading
import weakref
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.spec.architecture import Architecture
from dvn_tf.storage.formats import BUNDLE_FORMAT, check_version
from dvn_tf.storage.runs import RECORD, PathLike

KIND = "dvn-tf bundle"
MANIFEST = "manifest.json"
WEIGHTS = "weights.bin"
GRAPHS = "graphs.zip"
WEIGHT_TYPE = np.dtype("<f4")
# A mapping takes a file descriptor and whole pages, so small pieces are read instead.
_LEAST_MAPPED_BYTES = 2**20


def is_bundle(model: object) -> bool:
    """Whether MODEL names a bundle, sound or not."""
    if not isinstance(model, str | os.PathLike):
        return False
    path = Path(model).expanduser()
    has = [os.path.exists(path / name) for name in (RECORD, MANIFEST, WEIGHTS, GRAPHS)]  # noqa: PTH110
    return not has[0] and any(has)


def manifest_checksum(manifest: Mapping[str, Any]) -> str:
    """The SHA-256 of everything in a manifest but this checksum itself."""
    rest = {key: value for key, value in manifest.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()


def tensor_name(piece: int, tensor: int) -> str:
    """What a graph calls a weight, by its piece's place in the level and its own in the piece."""
    return f"w{piece}.{tensor}"


class Bundle:
    """An open bundle. It keeps its files, so a new export to the same folder cannot disturb it."""

    def __init__(self, path: PathLike) -> None:
        if not isinstance(path, str | os.PathLike) or not is_bundle(path):
            raise DvnError(
                f"{path} is not a bundle: it has no {MANIFEST}. Make one with "
                "`dvn export MODEL --format=bundle --out=DIR`"
            )
        self.path = Path(path).expanduser()
        self._lock = threading.Lock()
        self._resident: weakref.WeakValueDictionary[str, np.ndarray] = weakref.WeakValueDictionary()
        try:
            manifest = self._read_manifest()
            self.architecture = Architecture.from_json(manifest["architecture"])
            self._pieces = manifest["pieces"]
            self._levels = {(row["task"], row["level"]): row for row in manifest["levels"]}
            self.accuracies: dict[tuple[str, int], float] = {
                pair: row["accuracy"]
                for pair, row in self._levels.items()
                if row["accuracy"] is not None
            }
            self._graphs = (self.path / GRAPHS).read_bytes()
            self._file = (self.path / WEIGHTS).open("rb")
            weakref.finalize(self, self._file.close)
            self._stamp = self._current_stamp()
            found = {
                GRAPHS: hashlib.sha256(self._graphs),
                WEIGHTS: hashlib.file_digest(self._file, "sha256"),
            }
            for name, digest in found.items():
                if digest.hexdigest() != manifest["sha256"][name]:
                    raise self._damaged(f"{name} does not match its checksum")
        except OSError as error:
            name = Path(error.filename or WEIGHTS).name
            raise self._damaged(f"cannot read {name} ({error.strerror})") from error
        except (KeyError, TypeError) as error:
            raise self._damaged(f"{MANIFEST} is incomplete ({error})") from error

    @property
    def closed(self) -> bool:
        """Whether `close` was called."""
        return self._file.closed

    def close(self) -> None:
        """Lets go of the weights file."""
        self._file.close()

    def graph_name(self, task: str, level: int, dense: bool) -> str:
        """Names a level's graph. Levels of the same shape have the same one."""
        return str(self._levels[task, level]["dense_graph" if dense else "graph"])

    def graph(self, name: str) -> bytes:
        """An ONNX graph, which holds no weights."""
        with zipfile.ZipFile(io.BytesIO(self._graphs)) as archive:
            return archive.read(name)

    def weights(self, task: str, level: int) -> dict[str, np.ndarray]:
        """A level's weights, by their names in its graphs.

        Each piece is in memory once, for as long as some array of it is alive.
        """
        self.check_unchanged()
        tensors = {}
        for place, name in enumerate(self._levels[task, level]["pieces"]):
            values, start = self._piece(name), 0
            for index, shape in enumerate(self._pieces[name]["shapes"]):
                end = start + math.prod(shape)
                tensors[tensor_name(place, index)], start = values[start:end].reshape(shape), end
        return tensors

    def check_unchanged(self) -> None:
        """Refuses to go on once the weights file has been written over in place."""
        if self._current_stamp() != self._stamp:
            raise DvnError(
                f"{self.path / WEIGHTS} was written over while in use; open the bundle again. "
                "To update a bundle that is being served, move the new one into place"
            )

    def _piece(self, name: str) -> np.ndarray:
        offset, count = self._pieces[name]["offset"], self._pieces[name]["bytes"]
        with self._lock:
            values = self._resident.get(name)
            if values is None:
                if count < _LEAST_MAPPED_BYTES:
                    self._file.seek(offset)
                    values = np.frombuffer(self._file.read(count), WEIGHT_TYPE)
                else:
                    lead = offset % mmap.ALLOCATIONGRANULARITY
                    pages = mmap.mmap(
                        self._file.fileno(),
                        lead + count,
                        access=mmap.ACCESS_READ,
                        offset=offset - lead,
                    )
                    values = np.frombuffer(pages, WEIGHT_TYPE, offset=lead)
                self._resident[name] = values
        return values

    def _current_stamp(self) -> tuple[int, int]:
        status = os.fstat(self._file.fileno())
        return status.st_size, status.st_mtime_ns

    def _read_manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
        except (ValueError, RecursionError) as error:
            raise self._damaged(f"{MANIFEST} is not JSON ({error})") from error
        if not isinstance(manifest, dict):
            raise self._damaged(f"{MANIFEST} is not a manifest")
        check_version(self.path / MANIFEST, manifest.get("format_version"), BUNDLE_FORMAT)
        if manifest.get("checksum") != manifest_checksum(manifest):
            raise self._damaged(f"{MANIFEST} does not match its checksum")
        return manifest

    def _damaged(self, reason: str) -> DvnError:
        return DvnError(f"the bundle {self.path} is damaged: {reason}. Copy or export it again")
