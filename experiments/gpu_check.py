"""Tries dvn-tf on this machine's devices, and prints a table to send with a report.

    python -m experiments.gpu_check

It takes a few minutes, and needs no data or network. Without a GPU it uses two logical CPU
devices. The exit status is 1 if a check fails.
"""

import argparse
import contextlib
import functools
import itertools
import json
import platform
import signal
import statistics
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dvn_tf as dvn
import dvn_tf.layers  # It loads TensorFlow with the library's settings.

# isort: split
import keras
import numpy as np
import tensorflow as tf

# A gradient's distance from the CPU's in float32, over its length. A wrong one is near 1.
TOLERANCES = {"float32": 0.01, "bfloat16": 0.3, "float16": 0.15}
MIN_ACCURACY = 0.9
Outcome = tuple[bool, str]


def shades(count: int, side: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Noisy images of two classes, dark and light."""
    labels, rng = np.arange(count) % 2, np.random.default_rng(seed)
    images = rng.integers(0, 100, (count, side, side, 3)) + 150 * labels[:, None, None, None]
    return images.astype(np.uint8), labels


class Checks:
    """The checks. Runs use all of `devices`, and stay in `folder`."""

    def __init__(self, folder: Path, devices: list[str], backbone: str | dvn.Backbone) -> None:
        self.folder, self.devices, self.backbone = folder, devices, backbone
        self.batch_size = 8 * len(devices)
        self.options: dict[str, Any] = {"strategy": "mirrored" if devices[1:] else "single"}
        self.options |= {"epochs": 2, "batch_size": self.batch_size}
        self.gradient = functools.cache(self._gradient)

    def by_name(self, seconds: float) -> dict[str, Callable[[], Outcome]]:
        """The rows of the table. Each timing takes about `seconds`."""
        bind = functools.partial
        return {
            **{f"gradients in {each}": bind(self.gradients, each) for each in TOLERANCES},
            **{f"train in {each}": bind(self.train, each) for each in TOLERANCES},
            "train with XLA": bind(self.train, "float32", True),
            "resume": bind(self.resume, "float32"),
            "extend": bind(self.extend, "float32"),
            "export": bind(self.export, "float32"),
            "time a step": bind(self.time_a_step, seconds, False),
            "time a step with XLA": bind(self.time_a_step, seconds, True),
        }

    def gradients(self, precision: str) -> Outcome:
        ours, cpu = self.gradient(self.devices[-1], precision), self.gradient("CPU:0", "float32")
        error = np.linalg.norm(ours - cpu) / np.linalg.norm(cpu)
        return bool(error <= TOLERANCES[precision]), f"{error:.2g} from the CPU's"

    def train(self, precision: str, jit_compile: bool = False) -> Outcome:
        name = precision + "-xla" * jit_compile
        return _learnt(self._train(name, precision=precision, jit_compile=jit_compile))

    def resume(self, precision: str) -> Outcome:
        once = iter([True])

        def interrupt(label: str, done: int, total: int) -> None:
            if label == "training" and next(once, False):
                signal.raise_signal(signal.SIGINT)

        with contextlib.suppress(dvn.Stopped):
            self._train("stopped", precision=precision, progress=interrupt)
            return False, "the run did not stop"
        learnt, words = _learnt(self._train("stopped", precision=precision))
        self._train(precision, precision=precision)
        ours, whole = (_flat(dvn.load(self.folder / name)) for name in ("stopped", precision))
        # A GPU's sums come in no fixed order, so two runs need not be equal.
        return learnt, f"{words}; weights {np.abs(ours - whole).max():.2g} from an unbroken run's"

    def extend(self, precision: str) -> Outcome:
        self._train(precision, precision=precision)
        task = {"new": shades(20 * self.batch_size, 12, seed=1)}
        rows = dvn.extend(self.folder / precision, task, self.folder / "more", **self.options)
        return _learnt([row for row in rows if row["task"] == "new"])

    def export(self, precision: str) -> Outcome:
        self._train(precision, precision=precision)
        rows = dvn.export_model(self.folder / precision, self.folder / "out")  # It checks itself.
        return True, f"logits {max(row['difference'] for row in rows):.2g} from the network's"

    def time_a_step(self, seconds: float, jit_compile: bool) -> Outcome:
        marks: list[tuple[float, int]] = []

        def mark(label: str, done: int, total: int) -> None:
            if label == "training":
                marks.append((time.perf_counter(), done))
                if marks[2:] and marks[-1][0] - marks[0][0] >= seconds:
                    raise TimeoutError

        run, size = self.folder / f"timed-{jit_compile}", 128 - 128 % len(self.devices)
        options = self.options | {"epochs": 1000, "batch_size": size, "jit_compile": jit_compile}
        tasks = {"a": shades(10_000, 32), "b": shades(10_000, 32, seed=1)}
        with contextlib.suppress(TimeoutError):
            dvn.train(tasks, run, backbone=self.backbone, progress=mark, **options)
        step = statistics.median((t - s) / (n - m) for (s, m), (t, n) in itertools.pairwise(marks))
        dtype = json.loads((run / "run.json").read_text())["hardware"]["dtype"]
        return True, f"{1000 * step:,.1f} ms: two tasks, batches of {size}, {dtype}"

    def _train(self, name: str, **options: Any) -> list[dict[str, Any]]:
        """A run of 48 steps, or its results if it is finished."""
        task, run = {"a": shades(30 * self.batch_size, 8)}, self.folder / name
        return dvn.train(task, run, backbone=self.backbone, **self.options | options)

    def _gradient(self, device: str, precision: str) -> np.ndarray:
        dtype = precision if precision == "float32" else f"mixed_{precision}"
        tf.config.experimental.enable_tensor_float_32_execution(False)
        try:
            with tf.device(device):
                tasks = [dvn.Task("a", 2, (16, 16, 3))]
                net = dvn.VirtualNetwork(tasks, self.backbone, seed=0, dtype=dtype)
                net.compile(keras.optimizers.LossScaleOptimizer(keras.optimizers.SGD(1.0), 128.0))
                net.optimizer.build(net.trainable_weights)
                before = _flat(net)
                tf.function(net.train_step, autograph=False)({"a": shades(16, 16)})
        finally:
            tf.config.experimental.enable_tensor_float_32_execution(True)
        return before - _flat(net)


def _flat(net: keras.Model) -> np.ndarray:
    return np.concatenate([weight.numpy().ravel() for weight in net.trainable_weights])


def _learnt(rows: list[dict[str, Any]]) -> Outcome:
    least = min(row["accuracy"] for row in rows)
    return least >= MIN_ACCURACY, f"accuracy {least:.0%}"


def find_devices() -> list[str]:
    """Prints the software and the hardware, and names the devices to use."""
    gpus, cpus = (tf.config.list_physical_devices(kind) for kind in ("GPU", "CPU"))
    print(f"dvn-tf {dvn.__version__}, TensorFlow {tf.__version__}, Keras {keras.__version__},")
    print(f"Python {platform.python_version()}, {platform.platform()}")
    for gpu in gpus:
        tf.config.experimental.set_memory_growth(gpu, True)
        print(f"{gpu.name}: {tf.config.experimental.get_device_details(gpu)}")
    if not gpus:
        print("TensorFlow finds NO GPU, so this runs on two logical CPU devices.")
        halves = [tf.config.LogicalDeviceConfiguration()] * 2
        tf.config.set_logical_device_configuration(cpus[0], halves)
    return [device.name for device in tf.config.list_logical_devices("GPU" if gpus else "CPU")]


def report(checks: dict[str, Callable[[], Outcome]]) -> int:
    """Prints each row as it is known, so that a crash leaves the earlier ones."""
    print("\n| check | result | figure | seconds |\n| --- | --- | --- | --- |", flush=True)
    failures = 0
    for name, check in checks.items():
        start = time.monotonic()
        try:
            passed, words = check()
        except Exception as error:
            traceback.print_exc()
            passed, words = False, f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        failures += not passed
        verdict, seconds = "ok" if passed else "FAILED", time.monotonic() - start
        print(f"| {name} | {verdict} | {words} | {seconds:.0f} |", flush=True)
    return int(failures > 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backbone", default="wrn-14-2")
    parser.add_argument("--seconds", type=float, default=10, help="for each timing")
    parser.add_argument("--only", nargs="+", default=[""], help="words of the checks to run")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        checks = Checks(Path(folder), find_devices(), given.backbone).by_name(given.seconds)
        chosen = {name: checks[name] for name in checks if any(w in name for w in given.only)}
        if not chosen:
            parser.error(f"--only must be part of a check's name: {', '.join(checks)}")
        return report(chosen)


if __name__ == "__main__":
    sys.exit(main())
