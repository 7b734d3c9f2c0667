import os
import shutil
import subprocess
import sys
import threading
import weakref
from multiprocessing.pool import ThreadPool

import pytest
import tensorflow as tf

import dvn_tf as dvn
from dvn_tf.training.cluster import Cluster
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


@pytest.mark.filterwarnings("ignore:unclosed running multiprocessing pool")
def test_a_lost_worker_leaves_no_open_thread_pool():
    freed = threading.Event()

    def lost(_):
        raise tf.errors.UnavailableError(None, None, "gone")

    def exchange():  # as TensorFlow does it outside a graph
        pool = ThreadPool(1)
        weakref.finalize(pool, freed.set)
        pool.map(lost, [0])

    cluster = Cluster(tf.distribute.get_strategy(), workers=2)
    with pytest.raises(dvn.DvnError, match="another worker") as held, cluster.watching_peers():
        exchange()
    assert held.value.__cause__ and freed.wait(timeout=10)


def test_a_bad_tf_config_is_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("TF_CONFIG", '{"cluster": {}}')
    with pytest.raises(dvn.DvnError, match="TF_CONFIG must list the workers"):
        dvn.train({"a": toys.shades()}, tmp_path)
