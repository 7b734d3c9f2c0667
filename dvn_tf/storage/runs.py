"""Reads what a MODEL argument names, a run folder or a `.keras` file, without TensorFlow."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import msgspec

from dvn_tf.errors import DvnError
from dvn_tf.spec.architecture import Architecture
from dvn_tf.storage import migrations
from dvn_tf.storage.files import user_path, write_text, writing
from dvn_tf.storage.records import Result, Row, RunRecord

PathLike = str | os.PathLike[str]

RECORD = "run.json"
METRICS = "metrics.jsonl"
CONFUSION = "confusion.json"
MISTAKES = "mistakes.json"
SAMPLES = "samples.json"
SUGGESTIONS = "suggestions.json"
MODEL_LABELLED = "model-labelled"
MODEL = "model.keras"
REPORT = "report.html"
CHECKPOINTS = "checkpoints"
# People edit what teaching writes, so it waits here until no continued run can write it again.
PENDING = f"{CHECKPOINTS}/pending"

_MAX_CONFIG_BYTES = 2**28


def read_record(run_dir: PathLike) -> RunRecord:
    """A run folder's `run.json`."""
    path = user_path(run_dir) / RECORD
    if not path.is_file():
        raise DvnError(f"{run_dir} is not a run folder: it has no {RECORD}")
    try:
        return decode_record(path.read_bytes(), path)
    except DvnError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise DvnError(f"{path} is damaged or unreadable: {error}") from error


def decode_record(content: bytes, what: object) -> RunRecord:
    """The record in the bytes of a `run.json` of any version."""
    stored = migrations.run_record(json.loads(content), what)
    results = msgspec.convert(stored.get("results", ()), list[Row])
    return msgspec.convert(stored | {"results": list(map(Result.nested, results))}, RunRecord)


def encode_record(record: RunRecord) -> bytes:
    """The bytes of a `run.json`. Python's own encoder also keeps paths that are not UTF-8."""
    return (json.dumps(record.as_row(), indent=1) + "\n").encode()


def write_record(run_dir: Path, record: RunRecord) -> None:
    """Replaces `run.json`."""
    write_text(run_dir / RECORD, encode_record(record).decode())


def find_record(model: object) -> RunRecord | None:
    """The record of a run folder, or of the finished run whose `model.keras` this is, if any."""
    if not isinstance(model, str | os.PathLike):
        return None
    path = user_path(model)
    if path.name == MODEL:
        path = path.parent
    return read_record(path) if (path / RECORD).is_file() else None


def read_metrics(run_dir: PathLike) -> list[dict[str, Any]]:
    """The lines of `metrics.jsonl`, one for each epoch."""
    path = user_path(run_dir) / METRICS
    try:
        return [json.loads(line) for line in path.read_bytes().splitlines() if line.strip()]
    except FileNotFoundError:
        return []
    except (OSError, ValueError) as error:
        raise DvnError(f"{path} is damaged or unreadable: {error}") from error


def read_rows(run_dir: Path, name: str) -> list[dict[str, Any]]:
    """The rows of a report's file, such as `MISTAKES`, or none if the run lacks that file."""
    path = run_dir / name
    try:
        return list(json.loads(path.read_bytes()))
    except FileNotFoundError:
        return []
    except (OSError, ValueError, TypeError) as error:
        raise DvnError(f"{path} is damaged or unreadable: {error}") from error


def remove_photos(run_dir: Path) -> None:
    """Takes the thumbnails, their heat maps and the paths of their photos out of a run folder."""
    private = ("jpeg", "heatmap", "path")
    if mistakes := read_rows(run_dir, MISTAKES):
        rows = [{key: row[key] for key in row if key not in private} for row in mistakes]
        write_text(run_dir / MISTAKES, json.dumps(rows))
    for path in (run_dir / SAMPLES, run_dir / SUGGESTIONS):
        with writing(path):
            path.unlink(missing_ok=True)


def model_file(model: PathLike) -> Path:
    """The `.keras` file that MODEL stands for."""
    path = user_path(model)
    if not path.exists():
        raise DvnError(f"{model} does not exist; a model is a run folder or a .keras file")
    if not path.is_dir():
        return path
    if not (path / RECORD).is_file():
        raise DvnError(f"{model} has no {RECORD}; a model is a run folder or a .keras file")
    if not read_record(path).finished:
        raise DvnError(f"the run in {model} has not finished; run its command again to continue")
    if not (path / MODEL).is_file():
        raise DvnError(f"the run folder {model} has lost its {MODEL}; run its command again")
    return path / MODEL


def read_architecture(model: PathLike) -> Architecture:
    """What a stored network is. This reads plain values only, so no code in the file can run."""
    path = model_file(model)
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.getinfo("config.json").file_size > _MAX_CONFIG_BYTES:
                raise zipfile.BadZipFile("its config.json is too large")
            stored = json.loads(archive.read("config.json"))
        if stored["registered_name"] != "dvn_tf>VirtualNetwork":
            raise DvnError(
                f"{path} holds a Keras {stored['class_name']}, not a deep virtual network; "
                "give a run folder or its model.keras"
            )
        return Architecture.from_json(migrations.model_config(stored["config"], path))
    except DvnError:
        raise
    except (OSError, zipfile.BadZipFile, zlib.error, ValueError, KeyError, TypeError) as error:
        raise DvnError(f"{path} is truncated, damaged or not a .keras file: {error}") from error
