import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from dvn_tf.data import load_data
from dvn_tf.data.cache import scratch_file
from dvn_tf.data.listing import Files
from dvn_tf.errors import DvnError
from dvn_tf.storage.locks import locked

CHECKOUT = Path(__file__).resolve().parents[2]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DVN_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_warm_cache_opens_no_image(pets, monkeypatch):
    first = load_data(pets)
    monkeypatch.setattr(Files, "open", lambda *_: pytest.fail("an image was opened"))
    assert load_data(first.source, flip=False).fingerprint == first.fingerprint


def test_a_changed_file_is_noticed_and_replaces_the_entry(pets, paint, seen, cache):
    file = pets / "cat/3.png"
    first, before = load_data(pets), file.stat()
    paint(file, 33)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    second = load_data(pets)
    assert 33 in seen(second) and second.fingerprint != first.fingerprint
    assert 3 in seen(first)
    assert len(list(cache.rglob("pixels"))) == 2


def test_the_fingerprint_is_of_content(tmp_path, pets):
    first = load_data(pets).fingerprint
    (pets / "cat/0.png").touch()
    copy = shutil.copytree(pets, tmp_path / "copy")
    assert load_data(pets).fingerprint == load_data(copy).fingerprint == first
    (copy / "dog").rename(copy / "wolf")
    assert load_data(copy).fingerprint != first


@pytest.mark.parametrize("name", ["pixels", "*.json"])
def test_a_damaged_entry_is_rebuilt(pets, seen, cache, name):
    expected = seen(load_data(pets))
    for file in cache.rglob(name):
        file.write_bytes(file.read_bytes()[:5])
    assert seen(load_data(pets)) == expected


def test_a_passing_failure_is_not_remembered(pets, monkeypatch):
    def fail(*_):
        raise DvnError("the drive is away")

    with monkeypatch.context() as patch, pytest.raises(DvnError, match="away"):
        patch.setattr(Files, "read", fail)
        load_data(pets)
    assert len(load_data(pets).train) == 16


def test_a_kill_and_then_several_processes_at_once(pets, cache, monkeypatch):
    def start(progress):
        code = (
            "import os, sys, dvn_tf\n"
            f"print(dvn_tf.load_data(sys.argv[1], progress=lambda job, *_: {progress}).fingerprint)"
        )
        command = [sys.executable, "-c", code, pets]
        return subprocess.Popen(command, cwd=CHECKOUT, stdout=subprocess.PIPE, text=True)

    killed = start("job == 'Reading images' and os._exit(9)")
    killed.communicate()
    assert killed.returncode == 9 and list(cache.rglob("partial"))
    printed = {process.communicate()[0].strip() for process in [start("0") for _ in range(3)]}
    assert not list(cache.rglob("partial"))
    monkeypatch.setenv("DVN_CACHE", str(cache / "other"))
    assert printed == {load_data(pets).fingerprint}


def test_an_unwritable_cache_names_the_remedy(pets, cache):
    cache.touch()
    with pytest.raises(DvnError, match="Set DVN_CACHE"):
        load_data(pets)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's /dev/full")
def test_a_full_disk_is_named_whoever_writes(monkeypatch):
    monkeypatch.setattr("tempfile.TemporaryFile", lambda dir: Path("/dev/full").open("r+b"))  # noqa: SIM115
    message = "the disk is full. Set DVN_CACHE"
    with pytest.raises(DvnError, match=message):
        load_data((np.zeros((10, 8, 8), np.uint8), [0, 1] * 5))
    with pytest.raises(DvnError, match=message), scratch_file() as file, h5py.File(file, "w") as h5:
        h5["features"] = np.ones((100, 1000))


def test_a_disk_without_locks_is_refused_and_gets_no_soft_lock(pets, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with pytest.raises(DvnError, match=r"has no locks.*set DVN_CACHE"):
        load_data(pets)


def test_a_lock_that_does_not_wait(tmp_path):
    def lock():
        return locked(tmp_path / "lock", remedy="", if_busy="another run is here")

    with lock(), pytest.raises(DvnError, match="another run is here"), lock():
        pass
    with lock():
        assert (tmp_path / "lock").exists()
