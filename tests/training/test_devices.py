"""What a run does about GPUs, memory and file systems. GPUs and their faults are stand-ins."""

import errno
import fcntl
import shutil
from pathlib import Path

import pytest
import tensorflow as tf

import dvn_tf as dvn
from dvn_tf.cli.main import dispatch
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.settings import Settings
from dvn_tf.storage import files, runs
from dvn_tf.training import checkpoints, folder, hardware, loop
from tests import toys
from tests.training.test_resume import assert_same_run, stop

TASKS = {"a": toys.shades(count=100)}  # 20 steps in batches of 4


def train(run, **options):
    usual = {"backbone": toys.tiny(), "units": 1, "epochs": 1, "batch_size": 4}
    return dvn.train(TASKS, run, **toys.QUICK | usual | options)


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """No driver and no GPU. Adding to the list adds GPUs, and `growing` lists some of them."""

    class Machine(list):
        growing = ()

    gpus = Machine()
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(hardware, "NVIDIA_DRIVER", tmp_path / "driver")
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind: [])
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: gpus)
    monkeypatch.setattr(tf.config, "set_visible_devices", lambda kept, kind: gpus.clear())
    monkeypatch.setattr(tf.config.experimental, "get_device_details", lambda g: {"device_name": g})

    def grow(gpu, enable):
        gpus.growing += (gpu,) * enable

    monkeypatch.setattr(tf.config.experimental, "set_memory_growth", grow)
    return gpus


def test_asking_for_a_missing_gpu_ends_with_the_remedy(machine, tmp_path, capsys):
    task = f"--task=a={toys.source(tmp_path / 'a.npz')}"
    assert dispatch(["train", task, f"--run_dir={tmp_path / 'run'}", "--device=gpu"]) == 2
    assert 'pip install ".[gpu]"' in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_a_driver_that_goes_unused_is_named_unless_that_was_chosen(machine, monkeypatch, caplog):
    hardware.choose_device("auto")
    hardware.NVIDIA_DRIVER.touch()
    hardware.choose_device("cpu")
    with monkeypatch.context() as patch:
        patch.setenv("CUDA_VISIBLE_DEVICES", "-1")
        hardware.choose_device("auto")
        with pytest.raises(dvn.DvnError, match="CUDA_VISIBLE_DEVICES hides every GPU"):
            hardware.choose_device("gpu")
    assert not caplog.text
    hardware.choose_device("auto")
    assert "driver is present" in caplog.text and '".[gpu]"' in caplog.text


def test_gpus_are_named_grow_their_memory_and_can_be_left_alone(machine):
    machine += ["T4", "T4"]
    hardware.choose_device("gpu")
    assert machine.growing == ("T4", "T4")
    assert hardware.in_words(1, 1) == "1 GPU (T4)"
    assert hardware.in_words(6, 3) == "2 GPUs (T4) in each of 3 workers"
    hardware.choose_device("cpu")
    assert hardware.in_words(1, 1).startswith("the CPU (")


def test_each_replica_needs_two_images():
    with pytest.raises(dvn.DvnError, match="4 replicas, and at least 8; got 4"):
        Recipe.of(Settings(recipe="plain", batch_size=4), 100, replicas=4)
    assert Recipe.of(Settings(recipe="plain"), 100, replicas=16).batch_size == 32


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    run = tmp_path_factory.mktemp("stopped")
    stop(train, run, 2)
    return run


@pytest.fixture(scope="module")
def finished(stopped, tmp_path_factory):
    run = shutil.copytree(stopped, tmp_path_factory.mktemp("finished") / "run")
    train(run)
    return run


@pytest.fixture
def run(stopped, tmp_path):
    return shutil.copytree(stopped, tmp_path / "run")


def test_on_a_gpu_steps_are_queued_and_all_of_them_count(run, finished, monkeypatch):
    waits = []
    monkeypatch.setattr(loop, "on_cpu", lambda: False)
    train(run, progress=lambda label, done, total: label == "training" and waits.append(done))
    assert waits == [18, 20]
    assert_same_run(run, finished)


def test_a_run_continues_on_a_chosen_device_with_xla(run, finished, monkeypatch, caplog):
    nets, set_objective = [], dvn.VirtualNetwork.set_objective
    monkeypatch.setattr(
        dvn.VirtualNetwork,
        "set_objective",
        lambda net, *rest: nets.append(net) or set_objective(net, *rest),
    )
    with caplog.at_level("INFO"):
        train(run, device="cpu", jit_compile=True)
    assert "in float32, on the CPU (" in caplog.text and "Continuing from step 2" in caplog.text
    (term,) = nets[-1].terms.traced.values()
    assert term.get_concrete_function().function_def.attr["_XlaMustCompile"].b
    ours, theirs = (runs.read_metrics(each)[0]["loss"] for each in (run, finished))
    assert ours == pytest.approx(theirs, rel=1e-3)


@pytest.fixture
def small_memory(monkeypatch):
    """Batches of more than two images do not fit. Others end the run at once."""

    def run(self, *arguments):
        if self.recipe.batch_size > 2:
            raise tf.errors.ResourceExhaustedError(None, None, "OOM when allocating tensor")
        raise StopIteration

    monkeypatch.setattr(loop.Loop, "run", run)


def test_a_first_step_that_lacks_memory_can_be_tried_with_a_smaller_batch(small_memory, tmp_path):
    with pytest.raises(dvn.DvnError, match=r"memory with batch_size=16.*again .* such as 8"):
        train(tmp_path, batch_size=None)
    with pytest.raises(dvn.DvnError, match="seed was 0"):
        train(tmp_path, batch_size=2, seed=1)
    with pytest.raises(StopIteration):
        train(tmp_path, batch_size=2)
    assert runs.read_record(tmp_path).settings.batch_size == 2


def test_a_later_lack_of_memory_keeps_the_checkpoints_and_their_batch(small_memory, run):
    before = toys.contents(run / "checkpoints")
    with pytest.raises(dvn.DvnError, match=r"batch_size=4\. The last checkpoint is intact"):
        train(run)
    with pytest.raises(dvn.DvnError, match="batch_size was 4"):
        train(run, batch_size=2)
    assert toys.contents(run / "checkpoints") == before


def test_a_default_batch_stays_when_the_replicas_change(small_memory, tmp_path, monkeypatch):
    of = Recipe.of
    with monkeypatch.context() as patch, pytest.raises(dvn.DvnError, match="batch_size=18"):
        patch.setattr(
            Recipe, "of", lambda settings, **given: of(settings, **given | {"replicas": 3})
        )
        train(tmp_path, batch_size=None)
    checkpoints.save(tmp_path / "checkpoints", checkpoints.State())
    for _ in range(2):
        with pytest.raises(dvn.DvnError, match="memory with batch_size=18"):
            train(tmp_path, batch_size=None, device="cpu")


def test_a_file_system_without_locks_is_refused(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.raises(dvn.DvnError, match=r"has no locks.*another disk"), folder.locked(tmp_path):
        pass


def test_a_file_that_a_reader_holds_is_waited_for_and_then_named(tmp_path, monkeypatch):
    path, replace, refusals = tmp_path / "run.json", Path.replace, iter([1, 0, 1, 1])

    def as_on_windows(source, target):
        if next(refusals):
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(files, "SECONDS_BETWEEN_RENAMES", (0,))
    monkeypatch.setattr(Path, "replace", as_on_windows)
    files.write_text(path, "first")
    with pytest.raises(dvn.DvnError, match=r"run\.json: Access is denied"):
        files.write_text(path, "second")
    assert toys.contents(tmp_path) == {path: b"first"}


def test_an_old_checkpoint_that_a_reader_holds_goes_later(tmp_path, monkeypatch):
    def held(path):
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", held)
        for step in range(4):
            checkpoints.save(tmp_path, checkpoints.State(step))
    checkpoints.save(tmp_path, checkpoints.State(4))
    assert len(list(tmp_path.iterdir())) == checkpoints.KEPT
