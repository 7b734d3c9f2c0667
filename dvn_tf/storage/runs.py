"""Reads what a MODEL argument names, a run folder or a `.keras` file, without TensorFlow."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

from dvn_tf.errors import DvnError
from dvn_tf.spec.accuracy import measured
from dvn_tf.spec.architecture import Architecture
from dvn_tf.storage.files import user_path
from dvn_tf.storage.formats import MODEL_FORMAT, RUN_FORMAT, check_version

PathLike = str | os.PathLike[str]

RECORD = "run.json"
METRICS = "metrics.jsonl"
CONFUSION = "confusion.json"
MISTAKES = "mistakes.json"
MODEL = "model.keras"
REPORT = "report.html"
CHECKPOINTS = "checkpoints"

_MAX_CONFIG_BYTES = 2**28
_RECORD_KEYS = ("command", "finished", "settings", "architecture", "data", "results", "retention")


def read_record(run_dir: PathLike) -> dict[str, Any]:
    """A run folder's `run.json`. docs/runs.md describes it."""
    path = user_path(run_dir) / RECORD
    if not path.is_file():
        raise DvnError(f"{run_dir} is not a run folder: it has no {RECORD}")
    try:
        record = json.loads(path.read_bytes())
        check_version(path, record.get("format_version"), RUN_FORMAT)
    except (OSError, json.JSONDecodeError, UnicodeDecodeError, AttributeError) as error:
        raise DvnError(f"{path} is damaged or unreadable: {error}") from error
    if missing := [key for key in _RECORD_KEYS if key not in record]:
        raise DvnError(f'{path} is damaged: it has no "{missing[0]}"')
    # Some stored runs call `plain` by the name "default", which now stands for another recipe.
    if isinstance(record["settings"], dict) and record["settings"].get("recipe") == "default":
        record["settings"]["recipe"] = "plain"
    return record


def find_record(model: object) -> dict[str, Any] | None:
    """The record of a run folder, or of the finished run whose `model.keras` this is, if any."""
    if not isinstance(model, str | os.PathLike):
        return None
    path = user_path(model)
    if path.name == MODEL:
        path = path.parent
    return read_record(path) if (path / RECORD).is_file() else None


def result_rows(record: dict[str, Any]) -> list[dict[str, Any]]:
    """Each (task, level)'s cost, with whatever was measured of it."""
    rows = Architecture.from_json(record["architecture"]).rows()
    # Some stored runs have no intervals.
    results = [row | measured(row["accuracy"], row["examples"]) for row in record["results"]]
    for known in (results, record["retention"]):
        by_level = {(row["task"], row["level"]): row for row in known}
        rows = [row | by_level.get((row["task"], row["level"]), {}) for row in rows]
    return rows


def read_metrics(run_dir: PathLike) -> list[dict[str, Any]]:
    """The lines of `metrics.jsonl`, one for each epoch."""
    path = user_path(run_dir) / METRICS
    try:
        return [json.loads(line) for line in path.read_bytes().splitlines() if line.strip()]
    except FileNotFoundError:
        return []
    except (OSError, ValueError) as error:
        raise DvnError(f"{path} is damaged or unreadable: {error}") from error


def model_file(model: PathLike) -> Path:
    """The `.keras` file that MODEL stands for."""
    path = user_path(model)
    if not path.exists():
        raise DvnError(f"{model} does not exist; a model is a run folder or a .keras file")
    if not path.is_dir():
        return path
    if not (path / RECORD).is_file():
        raise DvnError(f"{model} has no {RECORD}; a model is a run folder or a .keras file")
    if not read_record(path)["finished"]:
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
        check_version(path, stored["config"].get("format_version"), MODEL_FORMAT)
        return Architecture.from_json(stored["config"])
    except DvnError:
        raise
    except (OSError, zipfile.BadZipFile, zlib.error, ValueError, KeyError, TypeError) as error:
        raise DvnError(f"{path} is truncated, damaged or not a .keras file: {error}") from error
