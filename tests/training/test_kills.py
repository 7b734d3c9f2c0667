"""DVN_KILLS=20 in the environment gives the long form."""

import os

import pytest

from tests import toys
from tests.export.networks import python
from tests.training.test_resume import assert_same_run

KILLS = int(os.environ.get("DVN_KILLS", "3"))


@pytest.mark.slow
def test_a_run_that_is_killed_again_and_again_ends_as_an_unbroken_one(tmp_path):
    tasks = {name: toys.source(tmp_path / f"{name}.npz", count=200) for name in "ab"}
    options = toys.QUICK | {"backbone": toys.BACKBONE, "units": 1, "epochs": 3 * KILLS}
    command = ["train", *(f"--task={name}={path}" for name, path in tasks.items())]
    command += toys.flags(checkpoint_seconds=0.02, **options)
    python("-m", "tests.training.kills", KILLS, tmp_path / "run", tmp_path / "whole", *command)
    assert not list(tmp_path.rglob(".partial-*"))
    assert_same_run(tmp_path / "run", tmp_path / "whole")
