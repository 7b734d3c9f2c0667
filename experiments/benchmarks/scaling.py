"""Start-up, step time and memory of `dvn.train`, on noise, each in a fresh process. Linux only.

    python -m experiments.benchmarks.scaling --cases=resnet42,tasks,memory

- resnet42: ResNet-42, four tasks of 64 pixels, batches of 64.
- tasks: WRN-8-2 with 2 to 16 tasks of 16 pixels, batches of 16, with and without level sampling.
- memory: the resident set over 5,000 steps of the demo's network, with scoring and checkpoints.
"""

import contextlib
import os
import resource
import tempfile
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import psutil
from absl import app, flags

import dvn_tf as dvn
from experiments.benchmarks.processes import fresh

_CASES = flags.DEFINE_list("cases", ["resnet42", "tasks", "memory"], "What to measure.")


class Trace(NamedTuple):
    """The seconds from the process's birth to each step's end, and its MiB then and at most."""

    ends: list[float]
    resident: list[float]
    peak: float

    def __str__(self) -> str:
        step = np.median(np.diff(self.ends))
        return f"first step done at {self.ends[0]:.0f} s; a step {step:.2f} s; {self.peak:,.0f} MiB"


class _EnoughError(Exception):
    """Ends a run that has been watched for long enough."""


def watch(tasks: int, side: int, steps: int, options: dict[str, Any]) -> Trace:
    """Trains for some steps, at 100 steps an epoch."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    process, count = psutil.Process(), 125 * options["batch_size"]
    images = np.random.default_rng(0).integers(0, 256, (count, side, side, 3), np.uint8)
    data = dvn.load_data((images, np.arange(count) % 25))
    ends, resident = [], []

    def progress(label: str, done: int, total: int) -> None:
        if label == "training":
            ends.append(time.time() - process.create_time())
            resident.append(process.memory_info().rss / 2**20)
            if done == steps:
                raise _EnoughError

    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(_EnoughError):
        sources = {f"task{number}": data for number in range(tasks)}
        dvn.train(sources, folder, epochs=steps // 100 + 1, progress=progress, **options)
    return Trace(ends, resident, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def main(argv: Sequence[str]) -> None:
    """Prints a line for each measurement."""
    if "resnet42" in _CASES.value:
        trace = fresh(watch, 4, 64, 4, {"backbone": "resnet-42", "batch_size": 64})
        print(f"ResNet-42, 4 tasks: {trace}", flush=True)
    if "tasks" in _CASES.value:
        for tasks, units in ((2, 2), (4, 4), (8, 4), (16, 4), (8, 8), (16, 16)):
            for sampled in (False, True)[: 1 + (units > 3)]:
                options = {"backbone": "wrn-8-2", "batch_size": 16, "units": units}
                trace = fresh(watch, tasks, 16, 10, options | {"sample_levels": sampled})
                kind = "sampled" if sampled else "all levels"
                print(f"{tasks} tasks, {units} units, {kind}: {trace}", flush=True)
    if "memory" in _CASES.value:
        trace = fresh(watch, 2, 16, 5000, {"backbone": "wrn-8-1", "batch_size": 16})
        for step in (250, 1000, 2000, 3000, 4000, 5000):
            print(f"step {step:,}: {trace.resident[step - 1]:,.1f} MiB")


if __name__ == "__main__":
    app.run(main)
