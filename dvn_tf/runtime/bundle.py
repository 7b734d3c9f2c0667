"""Opens a bundle, checks it, and reads its weights. docs/runtime.md describes the files."""

import hashlib
import io
import json
import os
import weakref
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path

import msgspec
import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.runtime.manifest import Manifest, Stage
from dvn_tf.runtime.weights_file import WeightsFile
from dvn_tf.storage import migrations
from dvn_tf.storage.files import user_path
from dvn_tf.storage.formats import BUNDLE_FORMAT, check_version
from dvn_tf.storage.manifests import ManifestRecord, manifest_checksum
from dvn_tf.storage.runs import RECORD, PathLike

MANIFEST = "manifest.json"
WEIGHTS = "weights.bin"
GRAPHS = "graphs.zip"


def is_bundle(model: object) -> bool:
    """Whether MODEL names a bundle, sound or not."""
    if not isinstance(model, str | os.PathLike):
        return False
    path = user_path(model)
    has = [os.path.exists(path / name) for name in (RECORD, MANIFEST, WEIGHTS, GRAPHS)]  # noqa: PTH110
    return not has[0] and any(has)


def tensor_name(piece: int, tensor: int) -> str:
    """What a graph calls a weight, by its piece's place in the stage and its own in the piece."""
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
        self.path = user_path(path)
        self._resident: weakref.WeakValueDictionary[str, np.ndarray] = weakref.WeakValueDictionary()
        try:
            manifest = self._read_manifest()
            self._graphs = (self.path / GRAPHS).read_bytes()
            if hashlib.sha256(self._graphs).hexdigest() != manifest.sha256[GRAPHS]:
                raise self._damaged(f"{GRAPHS} does not match its checksum")
            self._weights = WeightsFile(self.path / WEIGHTS, manifest.sha256[WEIGHTS])
        except OSError as error:
            name = Path(error.filename or WEIGHTS).name
            raise self._damaged(f"cannot read {name} ({error.strerror})") from error
        except KeyError as error:
            raise self._damaged(f"{MANIFEST} is incomplete ({error})") from error
        if not self._weights.is_sound():
            raise self._damaged(f"{WEIGHTS} does not match its checksum")
        try:
            with zipfile.ZipFile(io.BytesIO(self._graphs)) as archive:
                self.manifest = Manifest(manifest, set(archive.namelist()), self._weights.size)
        except (LookupError, TypeError, ValueError, AttributeError, zipfile.BadZipFile) as error:
            raise self._damaged(f"{MANIFEST} does not describe it ({error!s:.200})") from error

    def close(self) -> None:
        """Lets go of the weights file."""
        self._weights.close()

    def graph(self, name: str) -> bytes:
        """An ONNX graph, which holds no weights."""
        try:
            with zipfile.ZipFile(io.BytesIO(self._graphs)) as archive:
                return archive.read(name)
        except (zipfile.BadZipFile, zlib.error) as error:
            raise self._damaged(f"cannot unpack {GRAPHS} ({error})") from error

    def weights(self, stage: Stage, pieces: Collection[str]) -> dict[str, np.ndarray]:
        """Some of a stage's weights, by their names in its graph.

        Each piece is in memory once, for as long as some array of it is alive.
        """
        tensors = {}
        for place, name in enumerate(stage.pieces):
            if name in pieces:
                content = self._piece(name)
                for index, (start, end, dtype, shape) in enumerate(
                    self.manifest.pieces[name].tensors
                ):
                    values = content[start:end].view(dtype).reshape(shape)
                    tensors[tensor_name(place, index)] = values
        return tensors

    def resident(self, stage: Stage) -> list[np.ndarray]:
        """Those of a stage's pieces that are in memory. Holding them saves reading them again."""
        return [values for values in map(self._resident.get, stage.pieces) if values is not None]

    def check_unchanged(self) -> None:
        """Refuses a bundle whose weights have been written over in place since it was opened."""
        self._weights.check()

    def _piece(self, name: str) -> np.ndarray:
        content = self._resident.get(name)
        if content is None:
            piece = self.manifest.pieces[name]
            # No lock, which a handler or a child might wait on: of two readers, the first is kept.
            content = self._weights.read(piece.offset, piece.bytes)
            content = self._resident.setdefault(name, content)
        return content

    def _read_manifest(self) -> ManifestRecord:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
        except (ValueError, RecursionError) as error:
            raise self._damaged(f"{MANIFEST} is not JSON ({error})") from error
        if not isinstance(manifest, dict):
            raise self._damaged(f"{MANIFEST} is not a manifest")
        check_version(self.path / MANIFEST, manifest.get("format_version"), BUNDLE_FORMAT)
        if manifest.get("checksum") != manifest_checksum(manifest):
            raise self._damaged(f"{MANIFEST} does not match its checksum")
        try:
            return msgspec.convert(migrations.manifest(manifest, self.path), ManifestRecord)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise self._damaged(f"{MANIFEST} does not describe it ({error!s:.200})") from error

    def _damaged(self, reason: str) -> DvnError:
        return DvnError(f"the bundle {self.path} is damaged: {reason}. Copy or export it again")
