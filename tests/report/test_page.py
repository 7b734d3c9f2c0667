import json
import re

import pytest

import dvn_tf as dvn
from dvn_tf.cli.main import dispatch
from dvn_tf.spec.accuracy import measured
from tests.report.folders import HOSTILE, write_run
from tests.report.pages import Page


def test_the_page_has_the_figures_and_needs_nothing_else(tmp_path):
    page = Page(dvn.write_report(write_run(tmp_path / "run")))
    assert page.has_row("87.5%", "52.9–97.8", "8")
    assert page.has_row(HOSTILE, "4", "50.0%", "15.0–85.0", "75.0%", "30.1–95.4", "100.0%", "dog")
    assert page.has_row("100.0%", "51.0–100.0", "66.7%")
    assert page.has_row(HOSTILE, "dog", "2 of 4")
    assert page.has_row("level 1: 75.0%") and page.has_row("level 2: 87.5%")
    kinds = [attributes.get("class") for _, attributes in page.elements]
    assert [kinds.count(kind) for kind in ("used", "idle")] == [3, 1]
    links = [a[key] for _, a in page.elements for key in ("src", "href") if key in a]
    assert [link[:14] for link in links] == ["#task-1", "data:image/jpe", *["data:image/svg"] * 2]


@pytest.mark.parametrize(
    ("wrong", "each", "verdict"),
    [
        ((8, 6), 30, "Ship level 1"),
        ((800, 600), 3000, "Ship level 2"),  # The same accuracies, from more images.
        ((600, 800), 3000, "Ship level 1"),
        ((29, 27), 30, "Do not ship yet"),
    ],
)
def test_the_level_to_ship_depends_on_the_count(tmp_path, wrong, each, verdict):
    run = write_run(tmp_path / "run", wrong=wrong, each=each)
    (run / "metrics.jsonl").unlink()
    assert verdict in Page(dvn.write_report(run)).texts


@pytest.mark.parametrize(
    ("wrong", "verdict", "described"),
    [
        ((9, 7), "Do not ship yet", 2),  # 96% overall, and one class is mostly missed
        ((6, 4), "Ship level 2", 2),  # Level 1 is as accurate, and misses that class.
        ((2, 1), "Ship level 1", 1),
    ],
)
def test_the_advice_weighs_the_worst_class(tmp_path, wrong, verdict, described):
    run = write_run(tmp_path / "run", ("rare", "cat", "dog"), wrong=wrong, each=10)
    rows, record = (json.loads((run / f"{name}.json").read_text()) for name in ("confusion", "run"))
    for row, result, misses in zip(rows, record["results"], wrong, strict=True):
        row["confusion"] = [[0, 0, 10 - misses], [0, 1, misses], [1, 1, 100], [2, 2, 100]]
        result |= measured(1 - misses / 210, 210)
    (run / "confusion.json").write_text(json.dumps(rows))
    (run / "run.json").write_text(json.dumps(record))
    page = Page(dvn.write_report(run))
    assert verdict in page.texts
    assert page.has_row(
        f"Level {described} gets {wrong[described - 1]} of the held-out images wrong"
    )


def test_a_flag_leaves_photos_and_paths_out(tmp_path):
    run = write_run(tmp_path / "run", source="/photos/pets")
    before = (run / "mistakes.json").read_text()
    private = json.loads(before)[0]["jpeg"], "/photos/", ".png"
    assert all(each in dvn.write_report(run).read_text() for each in private)
    shared = dvn.write_report(run, out=tmp_path / "shared.html", photos=False).read_text()
    assert (run / "mistakes.json").read_text() == before
    assert dispatch(["report", str(run), "--nophotos"]) == 0
    for text in (shared, (run / "report.html").read_text(), (run / "mistakes.json").read_text()):
        assert not any(each in text for each in private)
    assert "90.0%" in dvn.write_report(run).read_text()


def test_names_stay_text(tmp_path):
    one, two = write_run(tmp_path / "<img src=x>"), write_run(tmp_path / '"><script>')
    for path in (dvn.write_report(one), dvn.write_report(one, two, out=tmp_path / "both.html")):
        page = Page(path)
        assert "<img src=x>" in page.texts
        assert not [e for e in page.elements if e[0] == "script" or e[1].get("src") == "x"]


def test_thousands_of_classes_in_several_tasks_make_a_small_page(tmp_path):
    names = [f"{number} {'猫' * 200}" for number in range(1000)]
    run = write_run(tmp_path / "run", names, tasks="abcdef", wrong=(3, 2, 2, 1))
    (run / "metrics.jsonl").unlink()
    path = dvn.write_report(run)
    assert re.search("The 333 weakest classes.*20 most confused", path.read_text(), re.DOTALL)
    assert path.stat().st_size < 1_600_000


@pytest.mark.parametrize("fingerprint", ["same", "other"])
def test_a_comparison_tells_runs_apart_and_warns_of_different_data(tmp_path, fingerprint):
    both = write_run(tmp_path / "a/run"), write_run(tmp_path / "b/run", fingerprint=fingerprint)
    page = Page(dvn.write_report(*both, out=tmp_path / "both.html"))
    assert page.has_row("a/run", "2") and page.has_row("b/run", "2")
    assert page.has_row("different data") == (fingerprint == "other")


def test_damage_and_a_wrong_target_are_named(tmp_path):
    run = write_run(tmp_path / "run")
    with pytest.raises(dvn.DvnError, match=r"ends in \.html"):
        dvn.write_report(run, out=run / "run.json")
    (run / "confusion.json").write_text("[{}]")
    with pytest.raises(dvn.DvnError, match="damaged"):
        dvn.write_report(run)
