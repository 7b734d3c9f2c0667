"""The static page that runs `all.onnx` in a browser: its files, its engine and `model.json`."""

import hashlib
import json
import logging
import os
import shutil
import subprocess
import tarfile
import tempfile
import zlib
from collections.abc import Collection
from importlib import resources
from pathlib import Path
from typing import IO, Any, cast

import msgspec

from dvn_tf.errors import DvnError
from dvn_tf.spec.targets.base import MAX_UNKNOWN
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.files import user_path

ENGINE_PACKAGE = "onnxruntime-web@1.31.1"
ENGINE_VARIABLE = "DVN_WEB_ENGINE"
_ENGINE_SHA256 = "bdccdb9fbb9ab537247c0c734e9b1d2b1b338b4f2a09faa58f0dc1cfa27c312c"
# Some servers do not know that `.mjs` is JavaScript, and browsers then refuse the file.
_ENGINE_FILES = {
    "onnxruntime.js": "package/dist/ort.wasm.bundle.min.mjs",
    "onnxruntime.wasm": "package/dist/ort-wasm-simd-threaded.wasm",
}
_OWN_FILES = ("index.html", "style.css", "page.js", "classifier.js", "pixels.js")
_DESCRIPTION = "model.json"
_CHECKSUMS = "checksums.json"
FILES = (*_OWN_FILES, *_ENGINE_FILES, _DESCRIPTION, _CHECKSUMS)
_WITHOUT_NPM = (
    f"run `npm pack {ENGINE_PACKAGE}` on another machine, and set {ENGINE_VARIABLE} to the path "
    "of the file that this writes"
)
_log = logging.getLogger(__name__)


class Page:
    """A page for `out`. Making one gets the engine, and refuses a place that is taken."""

    def __init__(self, out: Path, tasks: Collection[Task]) -> None:
        _check_places(out, tasks)
        self._tasks, self._engine = tasks, _engine()

    def write_beside(self, model: Path) -> None:
        """Writes `FILES` into the folder of the finished `all.onnx`."""
        own = resources.files(__package__) / "page"
        contents = {name: (own / name).read_bytes() for name in _OWN_FILES} | self._engine
        contents[_DESCRIPTION] = _json(
            {
                # The page refuses another model. Over plain HTTP, browsers do not offer SHA-256.
                "adler32": zlib.adler32(model.read_bytes()),
                "tasks": [_describe(task) for task in self._tasks],
            }
        )
        contents[_CHECKSUMS] = _json({name: _digest(data) for name, data in contents.items()})
        for name, content in contents.items():
            model.with_name(name).write_bytes(content)


def check_batch_size(batch_size: int | None) -> None:
    """Refuses a model that the page could not feed."""
    if batch_size not in (None, 1):
        raise DvnError("--format=web answers one photo at a time; leave --batch_size out")


def _describe(task: Task) -> dict[str, Any]:
    height, width, channels = task.image_shape
    return {
        "name": task.name,
        "target": task.target.kind,
        "classes": task.target.names,
        "activation": task.target.activation,
        "output_name": task.target.output_name,
        "detects_unknown": task.detects_unknown,
        "max_unknown": MAX_UNKNOWN,
        "input": {
            "width": width,
            "height": height,
            "channels": channels,
            "resize": task.preprocessing.resize,
            "background": task.preprocessing.background,
            "white": task.preprocessing.white,
            "color_profiles": task.preprocessing.color_profiles,
        },
    }


def _check_places(out: Path, tasks: Collection[Task]) -> None:
    """A file is replaced only if it is as an earlier export wrote it, so that no edit is lost."""
    for task in tasks:
        if task.name.lower() in FILES:
            raise DvnError(
                f'the page has a file with the name of task "{task.name}"; leave that task out '
                "with --task"
            )
    written = _earlier_digests(out)
    for path in (out / name for name in FILES if os.path.lexists(out / name)):
        if not path.is_file() or _digest(path.read_bytes()) != written.get(path.name):
            reason = "has been edited" if path.name in written else "is no part of an exported page"
            raise DvnError(
                f"{path} is in the way: it {reason}. Nothing was written; move it, or use "
                "another --out"
            )


def _earlier_digests(out: Path) -> dict[str, str]:
    """By name, the digests of the page that was exported to this folder, if one was."""
    try:
        content = (out / _CHECKSUMS).read_bytes()
        digests = msgspec.json.decode(content, type=dict[str, str])
    except (OSError, msgspec.DecodeError):
        return {}
    return digests | {_CHECKSUMS: _digest(content)} if _DESCRIPTION in digests else {}


def _engine() -> dict[str, bytes]:
    """ONNX Runtime Web's files, from its package's archive."""
    with tempfile.TemporaryDirectory() as scratch:
        given = os.environ.get(ENGINE_VARIABLE)
        archive = user_path(given) if given else _fetch_with_npm(Path(scratch))
        if not archive.is_file() or _digest(archive.read_bytes()) != _ENGINE_SHA256:
            raise DvnError(
                f"{archive} is not the archive of {ENGINE_PACKAGE}, the page's inference engine; "
                + _WITHOUT_NPM
            )
        with tarfile.open(archive) as package:
            return {
                name: cast(IO[bytes], package.extractfile(member)).read()
                for name, member in _ENGINE_FILES.items()
            }


def _fetch_with_npm(folder: Path) -> Path:
    """Downloads the archive, or takes it from npm's cache. Nothing in it is installed or run."""
    cause = f"--format=web copies its inference engine from the npm package {ENGINE_PACKAGE}"
    if not (npm := shutil.which("npm")):
        raise DvnError(f"{cause}, and npm is not on the PATH. Install Node.js, or {_WITHOUT_NPM}")
    _log.info("Getting the page's inference engine, %s, with npm.", ENGINE_PACKAGE)
    command = [npm, "pack", ENGINE_PACKAGE, "--prefer-offline", "--ignore-scripts"]
    command += ["--fetch-retries=0", "--no-update-notifier", "--loglevel=error"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        reason = " ".join(done.stderr.splitlines()[:3])
        raise DvnError(
            f"{cause}, and npm could not get it ({reason:.300}). Check the connection, or "
            + _WITHOUT_NPM
        )
    return folder / done.stdout.strip()


def _json(value: object) -> bytes:
    return json.dumps(value, indent=2).encode()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
