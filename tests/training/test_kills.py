"""SIGKILL at seeded random moments. DVN_KILLS=20 in the environment gives the long form."""

import os
import random
import signal
import time

import pytest

import dvn_tf as dvn
from tests import toys
from tests.training.test_resume import assert_same_run

KILLS = int(os.environ.get("DVN_KILLS", "3"))


def wait_for(process, seen):
    deadline = time.monotonic() + 300
    while not seen():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.0002)


def kill_while_it_writes(process, run):
    """Freezes the process until a checkpoint is caught half written."""
    while True:
        wait_for(process, lambda: any(run.glob("checkpoints/.partial-*")))
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        if any(run.glob("checkpoints/.partial-*")):
            return process.kill()
        process.send_signal(signal.SIGCONT)


@pytest.mark.slow
def test_a_run_that_is_killed_again_and_again_ends_as_an_unbroken_one(tmp_path):
    tasks = {name: toys.source(tmp_path / f"{name}.npz", count=200) for name in "ab"}
    options = toys.QUICK | {"backbone": toys.BACKBONE, "epochs": 3 * KILLS}
    run, rng = tmp_path / "killed", random.Random(0)
    command = ["-m", "dvn_tf", "train", *(f"--task={name}={path}" for name, path in tasks.items())]
    command += toys.flags(run_dir=run, checkpoint_seconds=0.02, **options)

    def saved():
        return max((int(path.stem[5:]) for path in run.glob("checkpoints/step-*")), default=0)

    for kill in range(KILLS):
        goal = saved() + rng.randint(1, 30)
        with toys.start(*command) as process:
            wait_for(process, lambda goal=goal: saved() >= goal)
            if kill % 2:
                kill_while_it_writes(process, run)
            else:
                time.sleep(rng.uniform(0, 0.03))
                process.kill()
        assert process.returncode == -signal.SIGKILL
    with toys.start(*command) as process:
        output = process.stdout.read()
    assert process.returncode == 0, output
    assert "Continuing from step" in output
    assert not list(run.rglob(".partial-*"))
    dvn.train(tasks, tmp_path / "whole", **options)
    assert_same_run(run, tmp_path / "whole")
