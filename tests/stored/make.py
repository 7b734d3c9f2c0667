"""Writes the stored files of today's formats: python -m tests.stored.make tests/stored/NAME

Run it when a format's version goes up, into a new folder. Never change an existing one.
"""

import contextlib
import json
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import numpy as np

import dvn_tf as dvn
from dvn_tf.errors import Stopped
from tests import toys
from tests.pretrained.timm_reference import write_seeded

OLD = {"grey": toys.shades(names=["dark", "light"])}
NEW = {"colour": toys.shades(3, (8, 8, 3))}
OPTIONS = {"epochs": 2, "batch_size": 8, "learning_rate": 0.01, "precision": "float32"}


def train(run, **more):
    return dvn.train(OLD, run, backbone="wrn-8-0.125", **OPTIONS, **more)


def train_classic(run, **more):
    """Other layers, and Adam's state."""
    options = OPTIONS | {"learning_rate": 0.001, "image_size": 16, "units": 1}
    return dvn.train(OLD, run, backbone="classic-18-0.03125", **options, **more)


def train_exits(run):
    """The first blocks of a mobile backbone, with a tuned trunk and a tuned level."""
    run = run.absolute()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        options = OPTIONS | {"learning_rate": 0.001, "image_size": 16, "tune": "always"}
        layout = dvn.Layout.by_depth(1, [1, 2])
        dvn.train(OLD, "first", pretrained=write_seeded(Path("weights")), layout=layout, **options)
        dvn.extend(dvn.load("first"), OLD, run, replace=True, **options)


def train_answers(run):
    """Several labels and a number."""
    run = run.absolute()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        weights, layout = write_seeded(Path("weights")), dvn.Layout.by_depth(2, [1])
        dvn.train(answers(), run, pretrained=weights, layout=layout, image_size=16)


def answers():
    images, classes = NEW["colour"]
    labels = dvn.load_data((images, np.stack([classes > 0, classes < 2], 1)), target="labels")
    return {"labels": labels, "number": dvn.load_data((images, 10.0 * classes), target="number")}


def answers_of(model):
    """Each task's outputs and `unknown`, for one image."""
    labels, number = dvn.predict(model, NEW["colour"][0][1])
    values = [*labels["probabilities"].values(), number["value"]]
    return [*values, labels["unknown"], number["unknown"]]


STOPPED = {"stopped": train, "classic": train_classic}


def outputs(model):
    images = {name: pixels[:3] for name, (pixels, _) in (OLD | NEW).items()}
    return {
        f"{row['task']}/{row['level']}": [
            list(answer["probabilities"].values())
            for answer in dvn.predict(model, images[row["task"]], row["task"], level=row["level"])
        ]
        for row in dvn.info(model)
    }


def stop_at_step_six(label, done, total):
    if (label, done) == ("training", 5):
        os.kill(os.getpid(), signal.SIGTERM)


def write_stopped(folder, job):
    """A run with one checkpoint, and the outputs that it must end with."""
    with contextlib.suppress(Stopped):
        job(folder, progress=stop_at_step_six)
    shutil.rmtree(folder / "tensorboard")
    min(folder.glob("checkpoints/*")).unlink()
    (folder / ".lock").unlink()
    with tempfile.TemporaryDirectory() as unbroken:
        job(unbroken)
        return outputs(unbroken)


def main(folder):
    folder.mkdir()
    train(folder / "first")
    dvn.extend(dvn.load(folder / "first"), NEW, folder / "run", **OPTIONS)
    dvn.export_model(folder / "run", folder / "bundle", "bundle")
    recorded = {name: write_stopped(folder / name, job) for name, job in STOPPED.items()}
    train_exits(folder / "exits")
    dvn.export_model(folder / "exits", folder / "int8", "bundle", quantize="int8", data=OLD)
    recorded |= {name: outputs(folder / name) for name in ("run", "exits", "int8")}
    train_answers(folder / "answers")
    dvn.export_model(folder / "answers", folder / "export", "onnx", together=True)
    recorded["answers"] = answers_of(folder / "answers")
    (folder / "outputs.json").write_text(json.dumps(recorded, indent=1) + "\n")
    for spare in ("first", "run/tensorboard"):
        shutil.rmtree(folder / spare)
    for run in ("run", "exits", "answers"):
        for name in (".lock", "report.html"):
            (folder / run / name).unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
