"""Measures int8 on three photo tasks: on a microcontroller, and its loss, memory and speed.

    make micro
    export DVN_MICRO_VENV=.venv/micro
    python -m experiments.benchmarks.integers --photos=DIR --work=runs/int8

DIR has the folders flowers, trash and steel, or those of --task, each with train and test. Trained
runs and stock models stay in --work, so a second call skips them. It takes about half an hour.
"""

import itertools
import json
import statistics
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from absl import app, flags

import dvn_tf as dvn
from dvn_tf.runtime import Runtime
from dvn_tf.spec.mobile import FAMILIES
from experiments.benchmarks import micro_engine
from experiments.benchmarks.processes import fresh
from experiments.benchmarks.timing import Line, in_turns, print_lines

_NAMES = ["micro", "loss", "memory", "speed"]
_PHOTOS = flags.DEFINE_string("photos", None, "The folder of the tasks.", required=True)
_WORK = flags.DEFINE_string("work", None, "Where to keep the runs.", required=True)
_TASKS = flags.DEFINE_multi_string("task", ["flowers", "trash", "steel"], "Folders in --photos.")
_PARTS = flags.DEFINE_multi_enum("part", _NAMES, _NAMES, "What to measure.")
_BACKBONES = flags.DEFINE_multi_enum("backbone", list(FAMILIES), list(FAMILIES), "For the loss.")
_ROUNDS = flags.DEFINE_integer("rounds", 200, "Turns that each timing takes.", lower_bound=1)
BACKBONE, LEVEL = "mobilenetv4-small", 2  # for the other parts


def trained(backbone: str) -> Path:
    run = Path(_WORK.value, backbone)
    if not (run / "model.keras").exists():
        dvn.train({t: Path(_PHOTOS.value, t) for t in _TASKS.value}, run, pretrained=backbone)
    return run


def mean(rows: Sequence[dict[str, Any]], key: str) -> float:
    return 100 * statistics.mean(row[key] for row in rows)


def micro(folder: Path) -> Iterator[Line]:
    """Every held-out photo runs on TFLite Micro itself, in an arena of `ram_bytes`."""
    run = trained(BACKBONE)
    rows = dvn.export_model(run, folder, "micro", level=LEVEL, budget="1MB", ram="512kB")
    path, arena, accuracies = rows[0]["path"], rows[0]["ram_bytes"], []
    for number, task in enumerate(dvn.load(run).tasks):
        test = dvn.load_data(
            Path(_PHOTOS.value, task.name),
            image_shape=task.image_shape,
            classes=task.classes,
            preprocessing=task.preprocessing,
        ).held_out
        outputs, used = micro_engine.run_micro(path, test.take(range(len(test))), len(rows), arena)
        accuracies.append(100 * np.mean(outputs[number].argmax(1) == test.labels))
    others = f"float32 {mean(rows, 'before'):.1f}, LiteRT {mean(rows, 'after'):.1f}"
    yield f"accuracy on TFLite Micro ({others})", statistics.mean(accuracies), ">=", 86.5
    yield "flash, MB", rows[0]["bytes"] / 1e6, "<=", 1
    yield "ram_bytes, MB", arena / 1e6, "<=", 0.512
    yield f"ram_bytes / TFLite Micro's own figure ({used:,})", arena / used, "<=", 1.1
    cpu, npu, sram = micro_engine.compile_with_vela(path)
    yield f"operators off an Ethos-U55 ({npu} on it, in {sram:,} bytes)", cpu, "<=", 0


def loss(folder: Path) -> Iterator[Line]:
    for backbone, level in itertools.product(_BACKBONES.value, (1, 2, 3)):
        options: dict[str, Any] = {"together": True, "quantize": "int8", "level": level}
        rows = dvn.export_model(trained(backbone), folder / backbone, "litert", **options)
        before, after, alike = (mean(rows, key) for key in ("before", "after", "agreement"))
        figures = f"{before:.1f} to {after:.1f}, {alike:.1f}% alike, {rows[0]['bytes'] // 1000} kB"
        yield f"{backbone} {level}: {figures}", before - after, "<=", 1.5


def resident(bundle: Path) -> tuple[int, int]:
    """What the runtime counts for the top levels, and how much the process grows to load them."""

    def private_memory() -> int:
        memory = psutil.Process().memory_info()
        return int(memory.rss - memory.shared)

    top = {row["task"]: row["level"] for row in dvn.info(bundle)}
    with Runtime(bundle, "10GB", dense=False) as runtime:
        runtime.activate({next(iter(top)): 1})  # The engine sets itself up once.
        runtime.activate({})
        before = private_memory()
        runtime.activate(top)
        return runtime.resident_bytes, private_memory() - before


def memory(folder: Path) -> Iterator[Line]:
    tasks, rng = [dvn.Task(name, 10, (32, 32, 3)) for name in "ab"], np.random.default_rng(0)
    noise = rng.integers(0, 256, (40, 32, 32, 3), np.uint8), np.arange(40) % 10
    resnet = dvn.VirtualNetwork(tasks, "resnet-42", seed=0)
    models = {
        BACKBONE: (trained(BACKBONE), None),
        "resnet-42": (resnet, dict.fromkeys("ab", noise)),
    }
    for name, (model, data) in models.items():
        exact, rounded = folder / f"{name}-float32", folder / f"{name}-int8"
        dvn.export_model(model, exact, "bundle")
        dvn.export_model(model, rounded, "bundle", quantize="int8", data=data)
        figures = zip(fresh(resident, rounded), fresh(resident, exact), strict=True)
        for what, (ours, theirs) in zip(("weights", "process"), figures, strict=True):
            sizes = f"{ours / 1e6:.2f} / {theirs / 1e6:.2f} MB"
            # The process also holds the engine's graphs, about 3 MB, which int8 does not shrink.
            yield f"{name}, {what}: int8 / float32 ({sizes})", ours / theirs, "<=", 1 / 3


def on_one_thread(path: str | Path) -> Callable[[], object]:
    """The call that runs a LiteRT file on one image."""
    from ai_edge_litert.interpreter import Interpreter

    engine = Interpreter(str(path), num_threads=1)
    engine.allocate_tensors()
    [given] = engine.get_input_details()
    image = np.random.default_rng(0).uniform(0, 2, given["shape"]).astype(np.float32)

    def run() -> None:
        engine.set_tensor(given["index"], image)
        engine.invoke()

    return run


def speed(folder: Path) -> Iterator[Line]:
    from experiments.benchmarks.stock_mobilenet import write_stock

    paths = [Path(_WORK.value, f"stock-{task}.tflite") for task in _TASKS.value]
    options: dict[str, Any] = {"together": True, "quantize": "int8", "level": LEVEL}
    rows = dvn.export_model(trained(BACKBONE), folder, "litert", **options)
    for task, path in zip(_TASKS.value, paths, strict=True):
        if not (scores := path.with_suffix(".json")).exists():
            scores.write_text(json.dumps(write_stock(Path(_PHOTOS.value, task), path)))
    stored = [json.loads(path.with_suffix(".json").read_text()) for path in paths]
    exact, rounded = 100 * np.mean(stored, axis=0)
    what = f"accuracy, against the stock models' ({exact:.1f} in float32)"
    yield what, mean(rows, "after"), ">=", rounded
    stock = list(map(on_one_thread, paths))
    calls = [on_one_thread(rows[0]["path"]), lambda: [model() for model in stock]]
    ours, theirs = in_turns(calls, _ROUNDS.value)
    yield f"stock models / one file ({theirs:.2f} / {ours:.2f} ms)", theirs / ours, ">=", 6


def measured(part: Callable[[Path], Iterator[Line]]) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        yield from part(Path(folder))


def main(argv: Sequence[str]) -> int:
    if argv[1:]:
        raise app.UsageError(f"this takes flags only; got {argv[1]!r}")
    parts = (part for part in (micro, loss, memory, speed) if part.__name__ in _PARTS.value)
    return print_lines(itertools.chain.from_iterable(map(measured, parts)))


if __name__ == "__main__":
    app.run(main)
