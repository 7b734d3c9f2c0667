"""Progress bars and lines. The tests move the clock themselves."""

import types

import pytest

from dvn_tf.api.progress import showing_progress
from dvn_tf.cli import console


@pytest.fixture
def lines(monkeypatch, capsys):
    """Takes the seconds that each step lasts, and gives the lines printed."""
    clock = types.SimpleNamespace(now=1.0, monotonic=lambda: clock.now)
    monkeypatch.setattr("dvn_tf.api.progress.time", clock)

    def run(seconds, first=0, total=1000, label="training"):
        with console.progress() as progress:
            progress(label, first, total)
            for done, step in enumerate(seconds, first + 1):
                clock.now += step
                progress(label, done, total)
        printed = capsys.readouterr()
        assert not printed.out
        return printed.err.splitlines()

    return run


def test_a_line_now_and_then_gives_the_time_left(lines):
    assert lines([1] * 40) == [
        "training: 15 of 1,000, 0:16:25 left",
        "training: 30 of 1,000, 0:16:10 left",
    ]


def test_short_work_prints_nothing(lines):
    assert lines([1] * 15, total=15) == []


def test_steps_from_before_a_resume_are_not_counted_as_speed(lines):
    assert lines([1] * 15, first=900) == ["training: 915 of 1,000, 0:01:25 left"]


@pytest.mark.parametrize("before", [0, 99], ids=["a slow start", "a pause"])
def test_an_hour_lost_does_not_lengthen_the_time_left(lines, before):
    steps = [1] * before + [3600] + [1] * 15
    assert lines(steps, total=len(steps) + 60)[-1].endswith(", 0:01:00 left")


def test_steps_too_slow_to_estimate_are_still_counted(lines):
    assert lines([3600] * 2) == ["training: 1 of 1,000", "training: 2 of 1,000"]


def test_a_label_stays_text(lines):
    assert lines([1] * 15, label="[red]\x1b")[0].startswith("[red]\\x1b: 15 of")


@pytest.mark.parametrize("on_terminal", [True, False])
def test_a_python_call_shows_a_bar_on_a_terminal_alone(on_terminal, monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: on_terminal)
    monkeypatch.setenv("TERM", "xterm")
    call = showing_progress(lambda progress: progress("features of pets", 1, 2))
    call()
    assert ("features of pets" in capsys.readouterr().err) == on_terminal
    call(progress=lambda *_: None)
    assert not capsys.readouterr().err
