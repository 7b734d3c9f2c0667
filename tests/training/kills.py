"""Runs `dvn` with SIGKILL at seeded random moments, and then lets it finish.

The unbroken run is made here too, as pytest's process may have other threads, and so other sums.
"""

import os
import random
import signal
import sys
import time
from pathlib import Path

from tests.training.forks import Fork, saved_step


def kill_while_it_writes(process, run):
    """Freezes the process until a checkpoint is caught half written."""
    while True:
        process.wait_for(lambda: any(run.glob("checkpoints/.partial-*")))
        process.send(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        if any(run.glob("checkpoints/.partial-*")):
            return process.send(signal.SIGKILL)
        process.send(signal.SIGCONT)


def main(kills, run, whole, command):
    output, status = Fork(*command, f"--run_dir={whole}", "--checkpoint_seconds=300").ended()
    assert status == 0, output
    rng, command = random.Random(0), [*command, f"--run_dir={run}"]
    for kill in range(kills):
        goal, process = saved_step(run) + rng.randint(1, 30), Fork(*command)
        process.wait_for(lambda goal=goal: saved_step(run) >= goal, pause=0.01)
        if kill % 2:
            kill_while_it_writes(process, run)
        else:
            time.sleep(rng.uniform(0, 0.03))
            process.send(signal.SIGKILL)
        output, status = process.ended()
        assert status == -signal.SIGKILL, output
    output, status = Fork(*command).ended()
    assert status == 0 and "Continuing from step" in output, output


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:])
