import re

import pytest

import dvn_tf as dvn
from experiments.scenarios import SCENARIOS
from tests.docs.pages import follow
from tests.export.networks import ROOT


@pytest.mark.slow
def test_the_researchers_tutorial(tmp_path, monkeypatch, capsys):
    (tmp_path / "dvn_tf").symlink_to(ROOT / "dvn_tf")
    monkeypatch.chdir(tmp_path)
    names = follow("docs/tutorial-research.md", monkeypatch)
    assert min(row["low"] for row in names["rows"]) > 1 / 5, "it must beat guessing"
    assert [row["units"] for row in names["rows"]] == [[1], [1, 2]] * 2
    assert "one_order" in (tmp_path / "runs/comparison.html").read_text()
    page = (tmp_path / "runs/reproduce/results/results.md").read_text()
    for method in {run.method for run in SCENARIOS["s1"].runs} - {None}:
        assert all(f"| {method} | {task} | 1 |" in page for task in ("first", "last"))
    assert len(re.findall(r", seed \d .* about ", capsys.readouterr().out)) == 7 * 3


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs/reference.md").read_text("utf-8")
    assert {*dvn.__all__, "layers", "Runtime"} == set(re.findall(r"^::: .*\.(\w+)$", page, re.M))
