"""The report of a number, alone and beside the other targets."""

import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf.spec.targets.number import Number
from tests.report.folders import write_answers
from tests.report.pages import Page
from tests.report.test_targets import SHAPE, leaves, parts, report

# Their median is 30, which is off by 12 on average.
AGES = np.repeat([10.0, 20, 30, 40, 50], 20)[:, None]
AGE = dvn.Task("age", ["years"], SHAPE, target=Number.for_labels(("years",), AGES))


def ages(*errors):
    """Each level is exact on every other image, and twice its mean error too high on the rest."""
    return AGE, AGES, [AGES + 2 * error * (np.arange(100) % 2)[:, None] for error in errors]


@pytest.mark.parametrize(
    ("errors", "verdict", "shown"),
    [
        ((8, 4), "Ship level 2", "4.00"),
        ((4, 8), "Ship level 1", "4.00"),
        ((4.5, 4), "Ship level 1", "4.50"),  # The interval of 4 reaches 4.79.
        ((14, 11), "Do not ship yet", "11.0"),
    ],
)
def test_a_lower_error_is_better_and_must_beat_the_median(tmp_path, drawn, errors, verdict, shown):
    page = report(tmp_path, ages(*errors))
    assert page.has_row(verdict, shown, "mean error at")
    assert page.has_row("better than always answering the median, 30, which is off by 12.")
    assert page.has_row("not clearly better") == (verdict == "Do not ship yet")


def test_predicted_stands_against_true_with_the_worst_errors(tmp_path, drawn):
    page = report(tmp_path, ages(8, 4))
    assert drawn["predicted"][0].points[:2] == [(10, 10), (10, 18)]
    assert page.has_row("50", "20", "4.00", "2.20–5.80", "+4")
    assert page.has_row("true", "10", "answer", "18", "1.png")
    assert drawn["mean error"][1].points == [(1, 4)]


def test_one_image_is_too_few_to_ship_on(tmp_path, drawn):
    page = report(tmp_path, (AGE, AGES[:1], [AGES[:1] + 1]))
    assert page.has_row("Do not ship yet", "1.00", "mean error at") and page.has_row("On 1 image")


def test_every_table_keeps_the_measures_of_three_targets_apart(tmp_path):
    was = {"mae": 3, "low": 2.5, "high": 3.5}
    now = AGE.target.scores(AGES, ages(4)[2][0])
    retention = [{"task": "age", "level": 2} | AGE.target.change(was, now)]
    tasks = [parts(), leaves(5, 4), ages(8, 4)]
    runs = [write_answers(tmp_path / name, tasks, retention) for name in ("one", "two")]
    alone = Page(dvn.write_report(runs[0]))
    assert alone.has_row("level 1: 97.0%", "93.6–98.6", "level 1: 87.3%")
    assert alone.has_row("level 2: 4.00", "3.21–4.79")
    for page in (alone, Page(dvn.write_report(*runs, out=tmp_path / "both.html"))):
        assert page.has_row(
            "age", "mean error", "2", "3.00", "2.50–3.50", "4.00", "3.21–4.79", "100"
        )
        assert not page.has_row("400.0%")
