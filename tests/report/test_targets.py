"""The report of each kind of target, from answers whose scores can be worked out by hand."""

import numpy as np
import pytest

import dvn_tf as dvn
from tests.report.folders import HOSTILE, write_answers
from tests.report.pages import Page

SHAPE = (8, 8, 1)
LEAVES = dvn.Task("leaves", ["rust", HOSTILE, "blight"], SHAPE, target="labels")
# Of 100 leaves, the first 40 have rust, the last 20 the second label, and none has blight.
DISEASES = np.stack([np.arange(100) < 40, np.arange(100) >= 80, np.zeros(100)], axis=1)


def leaves(*missed):
    """Each level misses so many of the second label, and sees rust on 10 healthy leaves."""
    levels = [0.1 + 0.8 * DISEASES for _ in missed]
    for outputs, count in zip(levels, missed, strict=True):
        outputs[40:50, 0], outputs[80 : 80 + count, 1] = 0.9, 0.1
    return LEAVES, DISEASES, levels


def parts(names=("good", "defect"), cost=1, **options):
    """A task of 180 good parts and 20 defects, with its labels and the chance of a defect."""
    defect = np.repeat([0.001, 0.1, 0.3, 0.02, 0.25, 0.9], [150, 24, 6, 1, 5, 14])
    labels, at = np.arange(200) >= 180, names.index("defect")
    logits = np.log(np.stack([1 - defect, cost * defect], axis=1))
    task = dvn.Task("parts", names, SHAPE, **options)
    outputs = task.target.activate(logits if at else logits[:, ::-1])
    return task, labels if at else ~labels, [outputs] * 2


def report(tmp_path, *tasks, **options):
    return Page(dvn.write_report(write_answers(tmp_path / "run", tasks, **options)))


def test_each_label_has_its_recall_and_precision(tmp_path, drawn):
    page = report(tmp_path, leaves(5, 4))
    assert page.has_row("Ship level 1", "87.3%", "mean F1 at")  # (80 / 90 + 30 / 35) / 2
    assert page.has_row(
        HOSTILE, "20", "75.0%", "53.1–88.8", "100.0%", "79.6–100.0", "5", "0", "rust"
    )
    assert page.has_row("rust", "40", "100.0%", "91.2–100.0", "80.0%", "67.0–88.8", "0", "10")
    assert page.has_row("every label right on 85.0%") and page.has_row('not known: "blight"')
    assert page.has_row("labels", "none", "answer", "rust", ", 90.0%")
    assert not [tag for tag, _ in page.elements if tag == "script"]
    assert drawn["mean F1"][0].points == [(1, pytest.approx(0.873, abs=1e-3))]


@pytest.mark.parametrize(
    ("missed", "verdict"), [((12, 2), "Ship level 2"), ((14, 12), "Do not ship yet")]
)
def test_the_advice_weighs_the_worst_label(tmp_path, drawn, missed, verdict):
    assert verdict in report(tmp_path, leaves(*missed)).texts


def test_giving_every_label_is_not_worth_shipping(tmp_path, drawn):
    page = report(tmp_path, (LEAVES, DISEASES, [np.tile([0.9, 0.9, 0.1], (100, 1))]))
    assert "Do not ship yet" in page.texts
    assert page.has_row("every label to every image, which gets 45.2%")  # (80 / 140 + 40 / 120) / 2


@pytest.mark.parametrize("names", [("good", "defect"), ("defect", "good")])
@pytest.mark.parametrize(("cost", "now"), [(1, (0, 0.3)), (20, (30 / 180, 0.05))])
def test_each_cost_shows_the_mistakes_that_it_would_make(tmp_path, drawn, names, cost, now):
    """With a cost of N, a part is a defect if the chance of that is above 1 / (N + 1)."""
    page = report(tmp_path, parts(names, cost), costs={"defect": cost} if cost > 1 else {})
    assert page.has_row("cost=good:20", "20", "(100.0%)", "0")
    assert page.has_row("no cost (now)" if cost == 1 else "no cost", "6", "(30.0%)", "0")
    assert page.has_row("cost=defect:5", "1", "(5.0%)", "6", "(3.3%)")
    assert page.has_row("cost=defect:20", *["(now)"] * (cost == 20), "1", "(5.0%)", "30", "(16.7%)")
    assert page.has_row("cost=defect:100", "0", "(0.0%)", "30")
    curve, _, current = drawn["missed cases"]
    assert current.points == [now] and now in curve.points
    assert (curve.points[0], curve.points[-1]) == ((0, 1), (1, 0))
    # At a cost of 20 its accuracy is 84.5%, below that of calling every part good.
    assert "Ship level 1" in page.texts


def test_top_5_accuracy_and_the_photos_turned_away_are_stated(tmp_path, drawn):
    task = dvn.Task("birds", 12, SHAPE, detects_unknown=True)
    outputs = task.target.activate(np.tile(np.arange(12.0), (12, 1)))
    page = report(tmp_path, (task, np.arange(12), [outputs] * 2), parts())
    assert page.has_row("five likeliest answers for 41.7%")
    assert page.has_row("41.7%", "19.3–68.0", "12", "3")
    assert page.has_row("3 of the task’s own 12 held-out images (25.0%)")
    assert " ".join(page.texts).count("turns away photos") == 1


def test_runs_whose_task_has_different_targets_share_no_chart(tmp_path, drawn):
    _, labels, outputs = parts()
    one = write_answers(tmp_path / "one", [leaves(5, 4)])
    two = write_answers(tmp_path / "two", [(dvn.Task("leaves", 2, SHAPE), labels, outputs)])
    page = Page(dvn.write_report(one, two, out=tmp_path / "both.html"))
    assert page.has_row("one", "mean F1", "1") and page.has_row("two", "accuracy", "1")
    assert [[line.entry for line in drawn[name]] for name in ("mean F1", "accuracy")] == [[0], [1]]
