"""Run folders written by hand, so that the report's tests train nothing."""

import base64
import io
import json
from types import SimpleNamespace

import numpy as np
from PIL import Image

import dvn_tf as dvn
from dvn_tf.evaluation.predictions import Predictions
from dvn_tf.spec.accuracy import measured
from dvn_tf.spec.architecture import Architecture
from dvn_tf.storage.formats import RUN_FORMAT

HOSTILE = '<script>alert("$\\frac$")</script>'
NAMES = (HOSTILE, '"><img src=x>{{ 7 * 7 }}', "猫の写真", "قطة صغيرة", "बिल्ली", "кошка", "W" * 300)


def write_run(folder, classes=(HOSTILE, "dog"), tasks=("pets",), wrong=(2, 1), each=4, **entry):
    """Of each class's images, level L takes `wrong[L - 1]` of every other class for the next."""
    architecture = Architecture.of(
        [dvn.Task(task, classes, (8, 8, 1)) for task in tasks],
        "wrn-8-1",
        dvn.Layout.paper(len(tasks), len(wrong)),
    )
    names, scored = architecture.tasks[0].classes, []
    count = len(names)
    for task in tasks:
        for level, misses in enumerate(wrong, 1):
            cells = [[n, n, each - (0 if n % 2 else misses)] for n in range(count)]
            cells += [[n, (n + 1) % count, misses] for n in range(0, count, 2)]
            row = {"task": task, "level": level, "examples": each * count, "seen": 0}
            row |= measured(sum(n for a, b, n in cells if a == b) / row["examples"], each * count)
            scored.append(row | {"confusion": [cell for cell in cells if cell[2]]})
    photo = io.BytesIO()
    Image.fromarray(np.arange(64, dtype=np.uint8).reshape(8, 8)).save(photo, "JPEG")
    mistakes = [
        {
            "path": f"/photos/{name}.png",
            "task": task,
            "level": 1,
            "label": name,
            "answer": names[-1],
        }
        | {"confidence": 0.9, "jpeg": base64.b64encode(photo.getvalue()).decode()}
        for task in tasks
        for name in names[:-1][:7]
    ]
    return _write(folder, architecture, scored, mistakes, entry)


def write_answers(folder, tasks, retention=(), **entry):
    """A run whose levels gave these outputs. `tasks` has (task, labels, each level's outputs).

    A task that detects unrelated photos turns away its first three images.
    """
    layout = dvn.Layout.paper(len(tasks), len(tasks[0][2]))
    architecture = Architecture.of([task for task, _, _ in tasks], "wrn-8-1", layout)
    scored, mistakes = [], []
    for task, labels, levels in tasks:
        names = [f"{number}.png" for number in range(len(labels))]
        images = SimpleNamespace(labels=np.array(labels, task.target.label_dtype), names=names)
        unknown = (np.arange(len(labels)) < 3) * 0.9 * task.detects_unknown
        for level, outputs in enumerate(levels, 1):
            decided = task.target.decide(np.array(outputs, np.float32), unknown)
            answers = Predictions(task, level, images, *decided)
            scored.append(answers.for_report() | {"seen": 0})
        mistakes += answers.mistakes()[:6]
    return _write(folder, architecture, scored, mistakes, entry, retention)


def _write(folder, architecture, scored, mistakes, entry, retention=()):
    results = [
        {key: row[key] for key in row if key not in ("confusion", "log_odds")} for row in scored
    ]
    entry = {"source": HOSTILE, "fingerprint": "same", "skipped": 0} | entry
    record = {
        "format_version": RUN_FORMAT,
        "command": "train",
        "finished": True,
        "seconds": 1,
        "settings": {"method": "dvn", "backbone": "wrn-8-1", "recipe": "plain", "epochs": 1},
        "architecture": architecture.to_json(),
        "data": dict.fromkeys(architecture.layout.names, entry),
        "hardware": {},
        "versions": {},
        "results": results,
        "retention": retention,
    }
    line = {"epoch": 1, "levels": [row | {"loss": 1.0} for row in results]}
    folder.mkdir(parents=True)
    for name, value in (
        ("run.json", record),
        ("confusion.json", scored),
        ("mistakes.json", mistakes),
        ("metrics.jsonl", line),
    ):
        (folder / name).write_text(json.dumps(value))
    return folder
