"""Measures one (task, level) of a bundle in a fresh process, where its memory stands alone."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from dvn_tf.errors import DvnError, import_extra
from dvn_tf.runtime.bundle import Bundle
from dvn_tf.runtime.engine import Engines, give_memory_back


def measure(
    bundle: Path, task: str, level: int, dense: bool, threads: int, runs: int
) -> dict[str, Any]:
    """The latency of one image, the memory that the level adds, and the whole process's."""
    job = json.dumps([str(bundle), task, level, dense, int(threads), int(runs)])
    done = subprocess.run(
        [sys.executable, "-P", "-m", "dvn_tf.runtime.measuring", job],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        reason = done.stderr.strip().rpartition("\n")[2] or "it may have run out of memory"
        raise DvnError(
            f'measuring task "{task}", level {level} ended with status {done.returncode}: {reason}'
        )
    return dict(json.loads(done.stdout.splitlines()[-1]))


def _measure_here(
    bundle: str, task: str, level: int, dense: bool, threads: int, runs: int
) -> dict[str, Any]:
    process = import_extra("psutil", "runtime", "Profiling").Process()
    engines = Engines(Bundle(bundle), threads)
    give_memory_back()
    idle = process.memory_info().rss
    engine = engines.load(task, level, dense)
    give_memory_back()
    median, slow = np.percentile(engine.milliseconds(runs), [50, 95]).tolist()
    resident = process.memory_info().rss
    return {
        "milliseconds": median,
        "p95_milliseconds": slow,
        "bytes": resident - idle,
        "process_bytes": resident,
    }


if __name__ == "__main__":
    sys.stdout.write(json.dumps(_measure_here(*json.loads(sys.argv[1]))))
