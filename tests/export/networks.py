"""Tiny untrained networks whose norms matter, for the tests of exports and serving."""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import dvn_tf as dvn
from dvn_tf.spec.steps import IMAGENET, WHOLE_MAP, Steps
from dvn_tf.storage.formats import RUN_FORMAT

ROOT = Path(__file__).parents[2]
PETS = dvn.Task("pets", ["cat", "dog", "line\nbreak"], (9, 13, 1))
SIGNS = dvn.Task("signs", 4, (50, 70, 3), hidden=[6])


def _mobile():
    """Three blocks with every kind of step that the mobile backbones have, and an exit at each."""
    steps, folded = Steps.from_pixels(), {"per_pair": 1, "per_channel": 2}
    steps.then("conv", width=16, kernel=3, stride=2, per_pair=9, per_channel=2, activation="relu6")
    maps = []
    for steps.block, activation in enumerate(("relu6", "silu", "hard_silu"), 1):
        steps.then("conv", width=192, activation=activation, **folded)
        wide = steps.then("depthwise", kernel=3, per_channel=11)
        steps.then("mean", kernel=WHOLE_MAP)
        gate = steps.then("conv", activation="hard_sigmoid", **folded)
        steps.then("multiply", of=wide, inputs=(wide, gate))
        maps.append((steps.then("conv", width=16, **folded), wide))
    for steps.block, (output, wide) in enumerate(maps, 1):
        steps.then("spread", of=output, kernel=WHOLE_MAP, read=True)
        steps.then("mean", of=wide, kernel=WHOLE_MAP, read=True, read_within=2)
        steps.mean(output)
    return dvn.Backbone("mobile", steps, **IMAGENET, exits=(1, 2, 3))


_SHAPES = {
    # Names that TensorFlow would refuse, or that a graph's own values might have.
    "exits": ([dvn.Task(name, 3, (12, 10, 3)) for name in ("c1", "標識 2", "n0")], _mobile(), None),
    "paper": ([PETS, dvn.Task("signs", 4, (8, 8, 3))], "wrn-8-1", None),
    # Unequal units, levels that are not nested, one level alone, a stride and a hidden layer.
    "odd": (
        [PETS, SIGNS],
        "resnet-10-0.125",
        dvn.Layout([[[1], [3, 2]], [[2, 1, 3]]], [0.2, 0.3, 0.5]),
    ),
    # Centred windows, max pooling, projections, and grey taken as three colours.
    "classic": (
        [dvn.Task("pets", PETS.classes, (40, 33, 1)), dvn.Task("signs", 4, (8, 8, 3))],
        "classic-18-0.125",
        dvn.Layout([[[1], [1, 2]], [[3]]], [0.5, 0.5, 1]),
    ),
    # Kernels that outweigh everything else.
    "wide": ([dvn.Task(name, 3, (8, 8, 3)) for name in "ab"], "wrn-8-8", None),
}


@functools.cache
def network(kind):
    net, rng = dvn.VirtualNetwork(*_SHAPES[kind], seed=0), np.random.default_rng(0)
    for weight in net.weights:
        size = weight.shape[-1:]
        if weight.name.startswith("norms") and weight.name.endswith("scale"):
            weight.assign(rng.uniform(0.7, 2, size))
        elif weight.name.endswith("statistics"):
            weight.assign(np.stack([rng.normal(0, 0.3, size), rng.uniform(0.5, 2, size)]))
        elif "offset" in weight.name or "bias" in weight.name:
            weight.assign(rng.normal(0, 0.3, size))
    return net


def pixels(task, count=3):
    rng = np.random.default_rng(1)
    brightness = rng.uniform(0.1, 1, (count, 1, 1, 1))
    return (rng.integers(0, 256, (count, *task.image_shape)) * brightness).astype(np.uint8)


def labelled(net):
    return {t.name: (pixels(t, 60), np.array(t.classes)[np.arange(60) % 3]) for t in net.tasks}


def run_file(path, images):
    """A LiteRT or ONNX file's outputs, from its own engine."""
    images = images.astype(np.float32)
    if str(path).endswith(".tflite"):
        from ai_edge_litert.interpreter import Interpreter

        return Interpreter(str(path)).get_signature_runner()(images=images)
    import onnxruntime

    session = onnxruntime.InferenceSession(path)
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, session.run(names, {"images": images}), strict=True))


def softmax(logits):
    powers = np.exp(np.asarray(logits, np.float64))
    return powers / powers.sum(1, keepdims=True)


def levels(net):
    return [(net.tasks[task - 1], level) for task, level in net.layout.pairs()]


def write_run(folder, net, accuracies, sources=None):
    folder.mkdir(exist_ok=True)
    net.save(folder / "model.keras")
    results = [{"task": t, "level": at, "accuracy": a} for (t, at), a in accuracies.items()]
    record = {
        "format_version": RUN_FORMAT,
        "command": "train",
        "finished": True,
        "settings": {"method": "dvn", "backbone": "any", "recipe": "plain"},
        "architecture": net.architecture.to_json(),
        "data": {name: {"source": str(source)} for name, source in (sources or {}).items()},
        "results": results,
        "retention": [],
    }
    (folder / "run.json").write_text(json.dumps(record))
    return folder


def python(*arguments):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done
