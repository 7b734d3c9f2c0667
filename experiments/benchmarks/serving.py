"""Measures the bundle, the runtime and the planner against their targets.

    python -m experiments.benchmarks.serving

ResNet-42 with four tasks of 64 pixels, on one thread. It takes about two minutes and 2 GiB.
Each memory figure is the resident set of a fresh process. Timings that are compared take turns.
The comparison with PyTorch runs only where that is installed.
"""

import functools
import importlib.util
import itertools
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from absl import app, flags

import dvn_tf as dvn
from dvn_tf.runtime import Runtime
from experiments.benchmarks.processes import fresh
from experiments.benchmarks.timing import Line, in_turns, onnx_model, print_lines, seconds

_BACKBONE = flags.DEFINE_string("backbone", "resnet-42", "The targets are for the default.")
_ROUNDS = flags.DEFINE_integer("rounds", 15, "Turns that each timing takes.", lower_bound=1)

MIB = 2**20
SHAPE = (64, 64, 3)
TASKS = [dvn.Task(f"task{number}", 50, SHAPE) for number in range(1, 5)]
LEVELS = range(1, 5)
IMAGE = np.random.default_rng(0).integers(0, 256, (1, *SHAPE), np.uint8)
FIRST = TASKS[0].name


def prepare(folder: Path, backbone: str) -> int:
    """Writes the bundle and the rivals' files. Returns the bytes of one copy of the weights."""
    net = dvn.VirtualNetwork(TASKS, backbone, seed=0)
    dvn.export_model(net, folder / "bundle", "bundle")
    dvn.export_model(net, folder / "dense", "onnx", level=4)
    many = [dvn.Task(f"task{number}", 10, SHAPE) for number in range(1, 17)]
    for units in (4, 16):
        layout = dvn.Layout.paper(16, units)
        dvn.VirtualNetwork(many, "wrn-8-4", layout, seed=0).save(folder / f"units{units}.keras")
    return 4 * sum(int(np.prod(weight.shape)) for weight in net.trainable_weights)


def runtime_memory(bundle: Path, steps: Sequence[Mapping[str, int]]) -> float:
    """The MiB of a process that has served each set of levels in turn."""
    runtime = Runtime(bundle)
    for levels in steps:
        for task in runtime.activate(levels):
            runtime.predict(task, IMAGE)
    return psutil.Process().memory_info().rss / MIB


def separate_memory(folder: Path) -> float:
    """The MiB of a process that serves each task's ONNX export, as one would without a bundle."""
    models = [onnx_model(path, IMAGE) for path in folder.glob("*/*.onnx")]
    for model in models:
        model()
    return psutil.Process().memory_info().rss / MIB


def serving(bundle: Path, level: int, dense: bool) -> Callable[[], Any]:
    runtime = Runtime(bundle, "200%", dense=dense)
    runtime.activate({FIRST: level})
    return functools.partial(runtime.predict, FIRST, IMAGE)


def memory(folder: Path, weights: int) -> Iterator[Line]:
    bundle, top = folder / "bundle", {task.name: 4 for task in TASKS}
    on_disk = sum(file.stat().st_size for file in bundle.iterdir())
    yield f"bundle on disk / weights ({weights / MIB:.0f} MiB)", on_disk / weights, "<=", 1.1
    together = fresh(runtime_memory, bundle, [top])
    apart = fresh(separate_memory, folder / "dense")
    yield "process, four tasks at level 4, MiB", together, "<=", 200
    yield f"  / four dense models ({apart:.0f} MiB)", together / apart, "<=", 1 / 3
    alone = fresh(runtime_memory, bundle, [{FIRST: 1}])
    yield "process, one task at level 1, MiB", alone, "<=", 100
    yield "  after level 4, MiB", fresh(runtime_memory, bundle, [top, {FIRST: 1}]), "<=", 100


def changes(folder: Path) -> Iterator[Line]:
    for what, tasks, budget, dense in (
        ("one task", TASKS[:1], None, None),
        ("four tasks", TASKS, None, None),
        ("one dense task", TASKS[:1], "200%", True),
    ):
        with Runtime(folder / "bundle", budget, dense=dense) as runtime:
            times = []
            for pair in itertools.permutations(LEVELS, 2):
                before, after = ({task.name: level for task in tasks} for level in pair)
                runtime.activate(before)
                times.append(seconds(functools.partial(runtime.activate, after)))
        yield f"slowest change of level, {what}, s", max(times), "<=", 0.3
    for units in (4, 16):
        plans = [
            functools.partial(dvn.plan, folder / f"units{units}.keras", f"{share}%")
            for share in (30, 50, 70, 90)
        ]
        yield f"slowest plan, 16 tasks on {units} units, s", max(map(seconds, plans)), "<=", 1


def against_export(folder: Path) -> Iterator[Line]:
    exports = [onnx_model(path, IMAGE) for path in folder.glob("dense/*/*.onnx")]
    with Runtime(folder / "bundle") as runtime:
        tasks = runtime.activate({task.name: 4 for task in TASKS})
        calls: list[Callable[[], object]] = [
            lambda: [runtime.predict(task, IMAGE) for task in tasks],
            lambda: [model() for model in exports],
            functools.partial(runtime.predict, FIRST, IMAGE),
            exports[0],
        ]
        times = in_turns(calls, _ROUNDS.value)
    for what, (ours, theirs) in (("four tasks in turn", times[:2]), ("one of them", times[2:])):
        yield (
            f"level 4, {what} / dense export ({ours:.1f} / {theirs:.1f} ms)",
            ours / theirs,
            "<=",
            1.15,
        )


def latency(bundle: Path) -> Iterator[Line]:
    for mode, dense in (("shared", False), ("dense", True)):
        low, top = in_turns([serving(bundle, level, dense) for level in (1, 4)], _ROUNDS.value)
        yield f"{mode}: level 4 / level 1 ({top:.1f} / {low:.2f} ms)", top / low, ">=", 10


def against_pytorch(bundle: Path) -> Iterator[Line]:
    if importlib.util.find_spec("torch") is None:
        print("PyTorch is not installed, so the comparison with it is left out.")
        return
    import torch

    from experiments.benchmarks.torch_peer import SlicedNetwork

    torch.set_num_threads(1)
    peer = SlicedNetwork(TASKS, _BACKBONE.value, len(LEVELS)).eval()
    pixels = torch.from_numpy(IMAGE).permute(0, 3, 1, 2).float()
    with torch.inference_mode():
        for level in LEVELS:
            eager = functools.partial(peer, pixels, 1, level)
            theirs, ours = in_turns([eager, serving(bundle, level, dense=True)], _ROUNDS.value)
            what = f"level {level}: PyTorch / dense ({theirs:.1f} / {ours:.1f} ms)"
            yield what, theirs / ours, ">=", 1.5


def main(argv: Sequence[str]) -> int:
    if argv[1:]:
        raise app.UsageError(f"this takes flags only; got {argv[1]!r}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        weights = fresh(prepare, folder, _BACKBONE.value)
        return print_lines(
            itertools.chain(
                memory(folder, weights),
                changes(folder),
                against_export(folder),
                latency(folder / "bundle"),
                against_pytorch(folder / "bundle"),
            )
        )


if __name__ == "__main__":
    app.run(main)
