"""The whole time of a `dvn train` command, against its bare steps. Linux and macOS only.

    python -m experiments.benchmarks.end_to_end --cifar10=DIR --cifar100=DIR --run_dir=DIR

It trains WRN-8-2 on both CIFARs, in float32 unless told otherwise. Every half minute
it pauses the command and times bare steps through `fit`, so that both meet the same machine.
"""

import json
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

import dvn_tf as dvn
from experiments.benchmarks.training import fit_timer, random_batch

_CIFAR10 = flags.DEFINE_string("cifar10", None, "A SOURCE for CIFAR-10.", required=True)
_CIFAR100 = flags.DEFINE_string("cifar100", None, "A SOURCE for CIFAR-100.", required=True)
_RUN_DIR = flags.DEFINE_string("run_dir", None, "A new folder for the run.", required=True)
_PRECISION = flags.DEFINE_enum("precision", "float32", ["float32", "bfloat16"], "For both.")
BACKBONE, EPOCHS, BATCH_SIZE = "wrn-8-2", 4, 128


def main(argv: Sequence[str]) -> None:
    """Prints the command's own output, and then the ratio."""
    run_dir = Path(_RUN_DIR.value)
    if run_dir.exists():
        raise app.UsageError(f"{run_dir} exists; a run that is continued cannot be timed")
    tasks = [dvn.Task(f"cifar{classes}", classes, (32, 32, 3)) for classes in (10, 100)]
    dtype = "float32" if _PRECISION.value == "float32" else "mixed_bfloat16"
    net = dvn.VirtualNetwork(tasks, BACKBONE, dtype=dtype)
    timer = fit_timer(net, random_batch(tasks, BATCH_SIZE))
    timer(3)

    command = [sys.executable, "-m", "dvn_tf", "train", f"--run_dir={run_dir}"]
    command += [f"--task=cifar10={_CIFAR10.value}", f"--task=cifar100={_CIFAR100.value}"]
    command += [f"--backbone={BACKBONE}", f"--epochs={EPOCHS}", f"--precision={_PRECISION.value}"]
    bare, whole = [], 0.0
    with subprocess.Popen(command) as process:
        while process.returncode is None:
            start = time.perf_counter()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.send_signal(signal.SIGSTOP)
            whole += time.perf_counter() - start
            try:
                bare += timer(3)
            finally:
                process.send_signal(signal.SIGCONT)
    if process.returncode:
        raise SystemExit(process.returncode)
    steps = json.loads((run_dir / "metrics.jsonl").read_text().splitlines()[-1])["step"]
    step = statistics.mean(bare)
    print(f"{whole:.0f} s in all; {steps:,} bare steps of {step * 1e3:.0f} ms ({len(bare)} timed)")
    print(f"end to end over bare steps: {whole / (steps * step):.3f}")


if __name__ == "__main__":
    app.run(main)
