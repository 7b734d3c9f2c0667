import errno
import json
import os
import shutil
import signal

import numpy as np
import pytest
import tensorflow as tf

import dvn_tf as dvn
from dvn_tf.data.leaks import share_split
from dvn_tf.errors import Stopped
from dvn_tf.storage import runs
from dvn_tf.storage.digests import Digests
from dvn_tf.training import checkpoints, folder, hardware
from tests import toys
from tests.network.dense import snapshot

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_runs")]
TASKS = {"a": toys.shades(), "tiny": toys.shades(count=6)}  # the second is smaller than a batch
OPTIONS = toys.QUICK | {"epochs": 3}


def train(run, tasks=TASKS, **options):
    return dvn.train(tasks, run, **OPTIONS | {"backbone": toys.tiny()} | options)


def stop(job, run, step, number=signal.SIGTERM):
    def progress(label, done, total):
        if (label, done) == ("training", step - 1):
            os.kill(os.getpid(), number)

    with pytest.raises(Stopped, match=f"stopped at step {step} ") as stopped:
        job(run, progress=progress)
    assert stopped.value.status == 128 + number


def assert_same_run(one, other):
    np.testing.assert_equal(snapshot(dvn.load(one)), snapshot(dvn.load(other)))
    assert (one / "metrics.jsonl").read_text() == (other / "metrics.jsonl").read_text()


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    run = tmp_path_factory.mktemp("unbroken")
    train(run)
    return run


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    run = tmp_path_factory.mktemp("stopped")
    stop(train, run, 6, signal.SIGINT)
    return run


@pytest.fixture
def run(stopped, tmp_path):
    return shutil.copytree(stopped, tmp_path / "run")


def test_a_run_stopped_in_mid_epoch_ends_as_an_unbroken_one(run, unbroken):
    with pytest.raises(dvn.DvnError, match="has not finished"):
        dvn.load(run)
    assert "has not finished" in dvn.write_report(run).read_text()
    train(run)
    assert_same_run(run, unbroken)
    assert "has not finished" not in (run / "report.html").read_text()
    assert not (run / "checkpoints").exists()


def test_the_three_newest_checkpoints_are_kept(tmp_path):
    for step in (2, 9, 10, 11):
        checkpoints.save(tmp_path, checkpoints.State(step))
    assert [int(path.stem[5:]) for path in sorted(tmp_path.iterdir())] == [9, 10, 11]


@pytest.mark.parametrize("kind", ["packnet", "sampled", "extend", "float16", "bfloat16"])
def test_so_does_one_stopped_in_or_between_phases(tmp_path, kind):
    options = {
        "packnet": {"method": "packnet"},
        "sampled": {"units": 4, "sample_levels": True, "tasks": {"a": TASKS["a"]}},
        "float16": {"precision": "float16", "units": 1, "tasks": {"a": TASKS["a"]}},
        "bfloat16": {"precision": "bfloat16", "tasks": {"a": TASKS["a"]}},
    }

    old = dvn.VirtualNetwork([dvn.Task("a", 2, (8, 8, 1))], toys.tiny(), dvn.Layout([[[1]]]))
    old.save(tmp_path / "old.keras")

    def job(run, **more):
        if kind == "extend":
            return dvn.extend(
                tmp_path / "old.keras", {"c": toys.shades(3)}, run, method="lwf", **OPTIONS | more
            )
        return train(run, **options[kind] | more)

    job(tmp_path / "whole")
    for step in {"packnet": (12, 15), "extend": (5,)}.get(kind, (7,)):
        stop(job, tmp_path / "broken", step)
    job(tmp_path / "broken")
    assert_same_run(tmp_path / "broken", tmp_path / "whole")


def test_a_damaged_newest_checkpoint_falls_back(run, unbroken, caplog):
    newest = max(run.glob("checkpoints/*"))
    newest.write_bytes(newest.read_bytes()[:-500])
    train(run)
    assert f"{newest.name} is damaged" in caplog.text
    assert_same_run(run, unbroken)


def test_no_flipped_bit_in_a_checkpoint_gives_a_traceback(run):
    earlier, newest = sorted(run.glob("checkpoints/*"))[-2:]
    np.savez(newest, **dict(np.load(earlier)) | {"large": np.zeros(9000)})
    sound = newest.read_bytes()
    for at in (sound.rindex(b"NUMPY") + 9, *(sound.rindex(b"PK\1\2") + n for n in (6, 8, 10))):
        for bit in range(8):
            newest.write_bytes(sound[:at] + bytes([sound[at] ^ 1 << bit]) + sound[at + 1 :])
            assert checkpoints.decode(checkpoints.newest(newest.parent)).step == 4


def test_a_lost_model_is_written_again(unbroken, tmp_path):
    run = shutil.copytree(unbroken, tmp_path / "run")
    (run / "model.keras").unlink()
    train(run)
    assert_same_run(run, unbroken)


def test_a_step_is_traced_once_and_other_hardware_gets_a_warning(run, monkeypatch, caplog):
    traces, update = [], dvn.VirtualNetwork.train_step
    monkeypatch.setattr(
        dvn.VirtualNetwork, "train_step", lambda *given: traces.append(1) or update(*given)
    )
    monkeypatch.setattr(hardware, "dtype_policy", lambda precision: "mixed_bfloat16")
    train(run)
    assert len(traces) == 1
    assert "began in float32" in caplog.text


def test_a_full_disk_leaves_the_last_good_state(run, unbroken, monkeypatch):
    def full(path, **arrays):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = toys.contents(run / "checkpoints")
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", full)
        with pytest.raises(dvn.DvnError, match="the disk is full"):
            train(run)
    assert toys.contents(run / "checkpoints") == before
    train(run)
    assert_same_run(run, unbroken)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"epochs": 4}, "epochs was 3, and is now 4"),
        ({"seed": 1}, "seed was 0"),
        ({"backbone": "wrn-8-0.5"}, "backbone was tiny"),
        ({"tasks": {"a": TASKS["a"]}}, "the task list was"),
        ({"tasks": TASKS | {"a": toys.shades(seed=1)}}, 'the data of task "a" has changed'),
        ({"tasks": TASKS | {"a": dvn.load_data(TASKS["a"], flip=False)}}, "flip was None"),
    ],
)
def test_a_changed_command_is_named_and_touches_nothing(run, change, named):
    before = toys.contents(run)
    with pytest.raises(dvn.DvnError, match=named):
        train(run, **change)
    assert toys.contents(run) == before


def test_a_finished_run_says_so_and_stays_as_it_is(unbroken, caplog):
    before = toys.contents(unbroken)
    with caplog.at_level("INFO"):
        assert len(train(unbroken)) == 4
    assert "already finished" in caplog.text
    assert toys.contents(unbroken) == before


def test_two_cannot_train_in_one_folder(run):
    with folder.locked(run), pytest.raises(dvn.DvnError, match="another process is training"):
        train(run)


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(dvn.DvnError, match="not a run"):
        train(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_a_newer_run_is_refused(run):
    (run / "run.json").write_text(
        json.dumps(runs.read_record(run).as_row() | {"format_version": 99})
    )
    with pytest.raises(dvn.DvnError, match="newer"):
        train(run)


def test_a_loss_that_turns_to_nan_stops_the_run(tmp_path):
    with pytest.raises(dvn.DvnError, match=r"NaN.*learning_rate below"):
        train(tmp_path, learning_rate=1e30)
    assert not (tmp_path / "model.keras").exists()


def test_the_record_and_tensorboard_have_the_run(unbroken):
    record = runs.read_record(unbroken)
    assert record.versions["tensorflow"] == tf.__version__
    data = share_split({name: dvn.load_data(source) for name, source in TASKS.items()}, Digests())
    assert record.data["a"].fingerprint == data["a"].fingerprint
    (events,) = unbroken.glob("tensorboard/*")
    losses = [
        float(tf.make_ndarray(value.tensor))
        for event in tf.compat.v1.train.summary_iterator(str(events))
        for value in event.summary.value
        if (value.tag, value.metadata.plugin_data.plugin_name) == ("loss", "scalars")
    ]
    assert losses == pytest.approx([line["loss"] for line in runs.read_metrics(unbroken)])
