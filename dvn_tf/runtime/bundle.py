"""Opens a bundle, checks it, and reads its weights. docs/runtime.md describes the files."""

import hashlib
import io
import json
import math
import os
import weakref
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.runtime.weights_file import WeightsFile
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.tasks import is_whole
from dvn_tf.storage.formats import BUNDLE_FORMAT, check_version
from dvn_tf.storage.runs import RECORD, PathLike

KIND = "dvn-tf bundle"
MANIFEST = "manifest.json"
WEIGHTS = "weights.bin"
GRAPHS = "graphs.zip"
WEIGHT_TYPE = np.dtype("<f4")


def is_bundle(model: object) -> bool:
    """Whether MODEL names a bundle, sound or not."""
    if not isinstance(model, str | os.PathLike):
        return False
    path = Path(os.path.expanduser(model))  # noqa: PTH111  (Path's raises for an unknown user)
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
        if not isinstance(path, str | os.PathLike):
            raise DvnError(f"bundle must be the path of a folder; got {type(path).__name__}")
        if not is_bundle(path):
            raise DvnError(
                f"{path} is not a bundle: it has no {MANIFEST}. Make one with "
                "`dvn export MODEL --format=bundle --out=DIR`"
            )
        self.path = Path(path).expanduser()
        self._resident: weakref.WeakValueDictionary[str, np.ndarray] = weakref.WeakValueDictionary()
        try:
            manifest = self._read_manifest()
            self._graphs = (self.path / GRAPHS).read_bytes()
            if hashlib.sha256(self._graphs).hexdigest() != manifest["sha256"][GRAPHS]:
                raise self._damaged(f"{GRAPHS} does not match its checksum")
            self._weights = WeightsFile(self.path / WEIGHTS, manifest["sha256"][WEIGHTS])
        except OSError as error:
            name = Path(error.filename or WEIGHTS).name
            raise self._damaged(f"cannot read {name} ({error.strerror})") from error
        except (KeyError, TypeError) as error:
            raise self._damaged(f"{MANIFEST} is incomplete ({error})") from error
        if not self._weights.is_sound():
            raise self._damaged(f"{WEIGHTS} does not match its checksum")
        try:
            self.architecture = Architecture.from_json(manifest["architecture"])
            self._pieces = manifest["pieces"]
            self._levels = {(row["task"], row["level"]): row for row in manifest["levels"]}
            self.accuracies: dict[tuple[str, int], float] = {
                pair: row["accuracy"]
                for pair, row in self._levels.items()
                if row["accuracy"] is not None
            }
            self._check_contents()
        except (LookupError, TypeError, ValueError, AttributeError, zipfile.BadZipFile) as error:
            raise self._damaged(f"{MANIFEST} does not describe it ({error!s:.200})") from error

    def close(self) -> None:
        """Lets go of the weights file."""
        self._weights.close()

    def graph_name(self, task: str, level: int, dense: bool) -> str:
        """Names a level's graph. Levels of the same shape have the same one."""
        return str(self._levels[task, level]["dense_graph" if dense else "graph"])

    def graph(self, name: str) -> bytes:
        """An ONNX graph, which holds no weights."""
        try:
            with zipfile.ZipFile(io.BytesIO(self._graphs)) as archive:
                return archive.read(name)
        except (zipfile.BadZipFile, zlib.error) as error:
            raise self._damaged(f"cannot unpack {GRAPHS} ({error})") from error

    def weights(self, task: str, level: int) -> dict[str, np.ndarray]:
        """A level's weights, by their names in its graphs.

        Each piece is in memory once, for as long as some array of it is alive.
        """
        tensors = {}
        for place, name in enumerate(self._levels[task, level]["pieces"]):
            values, start = self._piece(name), 0
            for index, shape in enumerate(self._pieces[name]["shapes"]):
                end = start + math.prod(shape)
                tensors[tensor_name(place, index)], start = values[start:end].reshape(shape), end
        return tensors

    def resident(self, task: str, level: int) -> list[np.ndarray]:
        """Those of a level's pieces that are in memory. Holding them saves reading them again."""
        found = map(self._resident.get, self._levels[task, level]["pieces"])
        return [values for values in found if values is not None]

    def check_unchanged(self) -> None:
        """Refuses a bundle whose weights have been written over in place since it was opened."""
        self._weights.check()

    def _piece(self, name: str) -> np.ndarray:
        content = self._resident.get(name)
        if content is None:
            piece = self._pieces[name]
            # No lock, which a handler or a child might wait on: of two readers, the first is kept.
            content = self._weights.read(piece["offset"], piece["bytes"])
            content = self._resident.setdefault(name, content)
        return content.view(WEIGHT_TYPE)

    def _check_contents(self) -> None:
        """Finds now whatever would fail only when some level is loaded."""
        size = self._weights.size
        for name, piece in self._pieces.items():
            sides = [side for shape in piece["shapes"] for side in shape]
            count = WEIGHT_TYPE.itemsize * sum(map(math.prod, piece["shapes"]))
            whole = all(is_whole(number, 0) for number in (*sides, piece["offset"], piece["bytes"]))
            if not whole or piece["bytes"] != count or piece["offset"] + count > size:
                raise ValueError(f"piece {name} does not fit {WEIGHTS}")
        with zipfile.ZipFile(io.BytesIO(self._graphs)) as archive:
            graphs = set(archive.namelist())
        for number, level in self.architecture.layout.pairs():
            task = self.architecture.task(number).name
            row = self._levels[task, level]
            if {row["graph"], row["dense_graph"]} - graphs or set(row["pieces"]) - set(
                self._pieces
            ):
                raise ValueError(f'task "{task}" lacks a graph or weights at level {level}')
        if not all(0 <= accuracy <= 1 for accuracy in self.accuracies.values()):
            raise ValueError("an accuracy is not from 0 to 1")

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
