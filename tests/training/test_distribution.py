import os
import shutil
import subprocess
import sys

import pytest

import dvn_tf as dvn
from tests import toys
from tests.export.networks import ROOT, python

pytestmark = pytest.mark.slow

# A process namespace too, so that no worker can outlive the test.
ISOLATED = ["unshare", "--map-root-user", "--net", "--pid", "--kill-child"]


def test_two_devices(tmp_path):
    python("-m", "tests.training.two_devices", tmp_path)


def test_two_workers_train_lose_one_resume_and_finish(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("a network namespace cannot be made here")
    done = subprocess.run(
        [*ISOLATED, sys.executable, "-m", "tests.training.two_workers", tmp_path],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr


def test_a_bad_tf_config_is_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("TF_CONFIG", '{"cluster": {}}')
    with pytest.raises(dvn.DvnError, match="TF_CONFIG must list the workers"):
        dvn.train({"a": toys.shades()}, tmp_path)
