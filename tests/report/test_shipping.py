"""The sizes that the report gives, and the commands that it suggests."""

import shlex

import dvn_tf as dvn
from dvn_tf.runtime.footprint import estimate_footprint
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.words import size
from dvn_tf.storage import runs
from tests.report.folders import write_answers, write_run
from tests.report.pages import Page


def test_sizes_are_those_of_the_int8_files(tmp_path, drawn):
    run = write_run(tmp_path / "run", tasks=("cats", "dogs"), wrong=(6, 5), each=20)
    architecture = Architecture.from_json(runs.read_record(run).architecture)
    alone, both = (
        [size(count) for count in estimate_footprint(architecture, levels)]
        for levels in ({"cats": 1}, {"cats": 2, "dogs": 2})
    )
    page = Page(dvn.write_report(run))
    assert page.has_row("cats", "Ship level 1", "85.0%", "accuracy at", alone[0])
    assert page.has_row("cats", "accuracy", "1", *alone, "85.0%")
    assert page.has_row(*both, "level 2: 87.5%")


def test_commands_name_only_what_can_be_shipped(tmp_path, drawn):
    labels, right, wrong = [0, 1] * 20, [[0.9, 0.1], [0.1, 0.9]] * 20, [[0.9, 0.1]] * 40
    tasks = [
        (dvn.Task("road signs", 2, (8, 8, 1)), labels, [wrong, right]),
        (dvn.Task("pets", 2, (16, 16, 1)), labels, [wrong, wrong]),
    ]
    page = Page(dvn.write_report(write_answers(tmp_path / "run", tasks)))
    (command,) = (shlex.split(text) for text in page.texts if text.startswith("dvn export"))
    assert command[3:7] == ["--format=litert", "--quantize=int8", "--task=road signs", "--level=2"]
    assert page.has_row("cannot share one file")
