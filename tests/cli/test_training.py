import json
import logging

import pytest

from dvn_tf import Task, VirtualNetwork
from dvn_tf.cli import console
from dvn_tf.cli.main import COMMANDS, dispatch
from dvn_tf.storage import runs
from tests import toys
from tests.export.networks import python


@pytest.fixture
def dvn(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toys.source(tmp_path / "a.npz")

    def run(line):
        return dispatch(line.split()), *capsys.readouterr()

    return run


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_does_not_load_tensorflow(command):
    code = f"import sys; from dvn_tf.cli.main import dispatch; dispatch('{command} --help'.split())"
    assert "usage: dvn" in python("-c", code + "; assert 'tensorflow' not in sys.modules").stdout


def test_other_libraries_notes_stay_off_the_terminal():
    code = (
        "import logging; from dvn_tf.cli import main; log = logging.getLogger('other')\n"
        "main.dispatch = lambda _: log.info('chatter') or log.warning('trouble'); main.main()"
    )
    shown = python("-c", code).stderr
    assert "trouble" in shown and "chatter" not in shown


def test_a_warning_that_two_tasks_share_is_printed_once(capsys):
    log = logging.getLogger("dvn_tf.data")
    with console.showing_logs():
        for name in "aba":
            log.info("reading")
            log.warning("%s has copies", name)
    assert capsys.readouterr().err == (
        "reading\nwarning: a has copies\nreading\nwarning: b has copies\nreading\n"
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fly", "the command must be demo"),
        ("train --run_dir=run", "at least one task"),
        ("train --task=a=a.npz", "--run_dir=DIR"),
        ("train --task=a.npz --run_dir=run", "NAME=SOURCE"),
        ("train --task=a=nowhere --run_dir=run", "nowhere"),
        ("train --task=../a=a.npz --run_dir=run", "a task's name"),
        ("train --task=a=a.npz --task=a=a.npz --run_dir=run", "twice"),
        ("train --task=a=a.npz,flop=1 --run_dir=run", "flop"),
        ("train --task=a=a.npz --run_dir=a.npz", "is a file"),
        ("train --task=a=a.npz --run_dir=run --epoch=3", "Did you mean: epochs"),
        ("train --task=a=a.npz --run_dir=run --epochs=0", "epochs must be"),
        ("train --task=a=a.npz --run_dir=run --units=99", "units must be"),
        ("train --task=a=a.npz --run_dir=run --backbone=vgg", "backbone must be"),
        ("train --task=a=a.npz --run_dir=run --method=lwf", "independent, nestednet or packnet"),
        ("train --task=a=a.npz --run_dir=run --precision=int4", "precision must be"),
        ("train --flagfile=missing", "missing"),
        ("extend nowhere --task=a=a.npz --run_dir=run", "does not exist"),
        ("evaluate a.npz", "not a .keras file"),
        ("report", "at least one run"),
        ("report .", "not a run folder"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing(dvn, tmp_path, line, cause):
    status, out, err = dvn(line)
    assert (status, out) == (2, "")
    assert cause in err
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]


@pytest.mark.slow
def test_train_evaluate_extend_and_compare(dvn, tmp_path, monkeypatch):
    monkeypatch.setattr("dvn_tf.train", toys.tiny_for(toys.BACKBONE))
    quick = " ".join(toys.flags(**toys.QUICK))
    (tmp_path / "flags").write_text(f"--task=a=a.npz,flip=false\n--backbone={toys.BACKBONE}\n")
    status, out, err = dvn(f"train --flagfile=flags --run_dir=one {quick}")
    assert status == 0
    assert "8x8x1" in err and "accuracy" in out and "dvn predict one --task=a" in out
    assert dvn(f"train --flagfile=flags --run_dir=one {quick}")[0] == 0
    assert json.loads(dvn("evaluate one --json")[1]) == list(
        runs.read_record("one").as_row()["results"]
    )

    extend = f"extend one --task=b=a.npz {quick}"
    for mistake, cause in (
        ("--run_dir=one/inside", "outside the old run"),
        ("--run_dir=two --units=2", "ends with 3 units"),
        (
            "--run_dir=two --method=lwf --keep=exact",
            "must be dvn or exits with keep=exact",
        ),
    ):
        assert cause in dvn(f"{extend} {mistake}")[2]
    assert "outside" in dvn("extend one/model.keras --task=b=a.npz --run_dir=one/inside")[2]
    status, out, _ = dvn(f"{extend} --run_dir=two --keep=exact")
    assert status == 0 and "before" in out and "after" in out
    assert dvn("report one two")[1].strip() == "comparison.html"

    toys.source(tmp_path / "a.npz", count=60)
    assert "has changed since the run" in dvn("evaluate one")[2]
    (tmp_path / "a.npz").rename(tmp_path / "moved.npz")
    assert "--task=a=SOURCE" in dvn("evaluate one")[2]
    row = json.loads(dvn("evaluate one --task=1=moved.npz --json")[1])[0]
    assert (row["examples"], row["seen"]) == (28, 32)


def test_a_name_that_the_terminal_cannot_show_is_spelled_out(tmp_path):
    VirtualNetwork([Task("café", 2, (8, 8, 1))], toys.BACKBONE).save(tmp_path / "net.keras")
    with toys.start(
        "-m", "dvn_tf", "info", tmp_path / "net.keras", PYTHONIOENCODING="ascii"
    ) as info:
        assert "caf\\xe9" in info.stdout.read()
    assert info.returncode == 0
