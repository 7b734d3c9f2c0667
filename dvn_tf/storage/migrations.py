"""Turns each older format into today's, as a file is read. No other code knows that there was one.

Each public function takes what a file holds, as plain values, checks its version, and applies one
step for each version since. To change a format, raise its number in `formats.py` and add a step.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dvn_tf.spec import mobile
from dvn_tf.spec.accuracy import measured
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.preprocessing import Preprocessing
from dvn_tf.storage import formats

Stored = dict[str, Any]
Arrays = dict[str, np.ndarray]
Steps = Mapping[int, Callable[[Stored], None]]
"""By version, the function that changes a file of that version into one of the next."""

UNSTATED_PREPROCESSING = Preprocessing(
    "crop", background=255, check_alpha=False, color_profiles=False
)
"""That of every model and export up to version 2, none of which says how it takes a photo."""


def model_config(stored: Mapping[str, Any], what: object) -> Stored:
    """The config of a `.keras` file."""
    return _migrated(stored, what, formats.MODEL_FORMAT, {2: _architecture_from_2})


def model_weights(arrays: Mapping[str, np.ndarray]) -> Arrays:
    """The weights of a `.keras` file, by name. Keras hands them over without the version.

    Version 1 has no update rates for batch norm. Statistics that have ever moved get the final one.
    """
    rates = {
        rate: np.float32(0.1 if np.any(arrays[statistics][0]) else 1.0)
        for statistics, rate in _norm_rates(arrays).items()
    }
    return {name: np.asarray(values) for name, values in {**rates, **arrays}.items()}


def run_record(stored: Mapping[str, Any], what: object) -> Stored:
    """A `run.json`."""
    steps = {1: _run_from_1, 2: _run_from_2, 3: _run_from_3}
    return _migrated(stored, what, formats.RUN_FORMAT, steps)


def checkpoint(facts: Mapping[str, Any], arrays: Arrays, what: object) -> Stored:
    """A checkpoint's facts, with its arrays under "arrays"."""

    def from_1(stored: Stored) -> None:
        # The optimizer's step set the update rates of batch norm.
        rate = np.asarray(max(0.1, 2 / (arrays["optimizer.iterations"] + 2)), np.float32)
        arrays.update(dict.fromkeys(_norm_rates(arrays).values(), rate))

    def from_2(stored: Stored) -> None:
        stored.pop("numpy_order", None)  # Such a run continues, in today's order of batches.

    migrated = _migrated(facts, what, formats.CHECKPOINT_FORMAT, {1: from_1, 2: from_2})
    return migrated | {"arrays": arrays}


def manifest(stored: Mapping[str, Any], what: object) -> Stored:
    """A bundle's `manifest.json`."""
    steps = {1: _manifest_from_1, 2: _manifest_from_2}
    return _migrated(stored, what, formats.BUNDLE_FORMAT, steps)


def _migrated(stored: Mapping[str, Any], what: object, newest: int, steps: Steps) -> Stored:
    formats.check_version(what, stored.get("format_version"), newest)
    migrated = copy.deepcopy(dict(stored))
    for version in range(stored["format_version"], newest):
        if version in steps:
            steps[version](migrated)
    return migrated | {"format_version": newest}


def _norm_rates(arrays: Mapping[str, np.ndarray]) -> dict[str, str]:
    """For the name of each batch norm's statistics, the name of its update rate."""
    names = (name for name in arrays if name.endswith("statistics"))
    return {name: name.removesuffix("statistics") + "rate" for name in names}


def _architecture_from_2(stored: Stored) -> None:
    for task in stored["tasks"]:
        task |= {"target": {"kind": "class"}, "detects_unknown": False}
        task["preprocessing"] = dataclasses.asdict(UNSTATED_PREPROCESSING)
    if isinstance(backbone := stored["backbone"], dict):
        for layer in backbone["steps"]:
            layer["read_within"] = layer.pop("reach", 0)
        if backbone.get("recipe") == "default":
            backbone["recipe"] = "balanced"
        if backbone.get("method") == "narrowed":
            backbone["method"] = "dvn"
    elif backbone in mobile.FAMILIES:
        # Under these names, the heads read each channel's standard deviation, not its spread.
        stored["backbone"] = dataclasses.asdict(mobile.describe(backbone)[0])
        for layer in stored["backbone"]["steps"]:
            layer["kind"] = {"spread": "deviation"}.get(layer["kind"], layer["kind"])


def _run_from_1(record: Stored) -> None:
    # `balanced` set its decay by the usual learning rate, whatever rate was given.
    record["kept_defaults"] = ["weight_decay"]


def _run_from_2(record: Stored) -> None:
    settings, kept = record["settings"], record.setdefault("kept_defaults", [])
    for architecture in filter(None, (record["architecture"], record.get("planned"))):
        _architecture_from_2(architecture)
    for row in record["results"]:
        row |= measured(row["accuracy"], row["examples"])
    for entry in record["data"].values():
        # Images were mirrored, and near-copies were not sought. Folders were classes, even where
        # their names, their contents or a table now say otherwise.
        implied = {"flip": "true", "group_by": "none"}
        entry["implied_options"] = [implied, implied | {"labels_from": "folder"}]
        entry["mirrored"] = entry.get("flip")
    settings["unknown"] = 0.0
    kept += ["input", "unknown"]
    if record.pop("default_batch_size", False):
        kept.append("batch_size")
    if settings["recipe"] in ("default", "plain"):  # "default" once meant `plain`.
        settings["recipe"] = "plain"
        kept.append("recipe")
    # A mobile backbone's name now means another description, even for a finished run.
    if not record["finished"] or settings["backbone"] in mobile.FAMILIES:
        kept.append("network")
        if settings["method"] == "narrowed":  # It had the phases of `dvn`, on a layout of its own.
            settings["method"] = "dvn"
            kept.append("method")


def _run_from_3(record: Stored) -> None:
    # Tuning gave a task one more level, whose blocks were its own.
    architecture = Architecture.from_json(record["architecture"])
    for row in record.get("tuning", ()):
        row["level"] = len(architecture.layout.levels(row["task"])) + (not row["kept"])


def _manifest_from_1(stored: Stored) -> None:
    # A level was one stage, and all its weights entered its graph as inputs.
    stored["sharing"] = "blocks"
    for level in stored["levels"]:
        stage = {key: level.pop(key) for key in ("pieces", "graph", "dense_graph")}
        level["stages"] = [stage | {"shared": []}]


def _manifest_from_2(stored: Stored) -> None:
    _architecture_from_2(stored["architecture"])
    for piece in stored["pieces"].values():
        piece.setdefault("types", ["float32"] * len(piece["shapes"]))
    types = {kind for piece in stored["pieces"].values() for kind in piece["types"]}
    stored["precision"] = "float32" if types == {"float32"} else "int8"
