"""Several labels, a number, costs and "none of these", through whole runs."""

import json

import numpy as np
import pytest
from PIL import Image

import dvn_tf as dvn
from dvn_tf.cli import console
from dvn_tf.cli.main import dispatch
from tests import toys
from tests.pretrained.test_exits import SIZE, TUNED, shallow
from tests.pretrained.timm_reference import write_seeded

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_runs")]


def tinted(count, seed):
    """Red and green are each there or not. The blue channel's brightness is a number near 1,000."""
    rng = np.random.default_rng(seed)
    flags, blue = rng.random((count, 2)) < 0.4, rng.uniform(0, 200, (count, 1))
    colours = np.hstack([150 * flags, blue])[:, None, None]
    return np.uint8(colours + rng.integers(0, 50, (count, 8, 8, 3))), flags, 900 + blue[:, 0]


def questions():
    (x, flags, number), (test_x, test_flags, test_number) = tinted(160, 0), tinted(60, 1)
    return {
        "tints": dvn.load_data(((x, flags), (test_x, test_flags)), target="labels"),
        "blue": dvn.load_data(((x, number), (test_x, test_number)), target="number"),
        "red": dvn.load_data(((x, flags[:, 0]), (test_x, test_flags[:, 0]))),
    }


def check_learnt(rows):
    top = {row["task"]: row for row in rows}
    assert top["tints"]["f1"] > 0.9 and top["red"]["accuracy"] > 0.9
    assert top["blue"]["mae"] < 22 and top["blue"]["r2"] > 0.75  # Guessing errs by 50.


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    return write_seeded(tmp_path_factory.mktemp("weights"))


@pytest.fixture(scope="module")
def frozen(tmp_path_factory, weights):
    run = tmp_path_factory.mktemp("frozen")
    return run, dvn.train(questions(), run, pretrained=weights, layout=shallow(3, (1, 2)), **SIZE)


def test_a_frozen_trunk_serves_all_three_targets(frozen):
    run, rows = frozen
    check_learnt(rows)
    again = dvn.evaluate(run, questions())
    for ours, theirs in zip(rows, again, strict=True):
        same = theirs.keys() & {"f1", "mae", "r2", "accuracy", "turned_away"}
        assert {key: ours[key] for key in same} == pytest.approx({key: theirs[key] for key in same})
    assert {row["task"] for row in dvn.plan(run, budget="10MB")} == {"tints", "blue", "red"}


def test_predict_gives_each_kind_of_answer_and_none_for_an_unrelated_photo(frozen):
    own = np.uint8(np.random.default_rng(0).integers(0, 50, (8, 8, 3)) + np.array([150, 0, 100]))
    white = np.full((8, 8, 3), 255, np.uint8)
    tints, blue, red, *unrelated = dvn.predict(frozen[0], [own, white])
    assert (tints["labels"], red["label"]) == (["0"], "True")
    assert blue["value"] == pytest.approx(1000, abs=25)
    assert max(row["unknown"] for row in (tints, blue, red)) < 0.5
    assert min(row["unknown"] for row in unrelated) > 0.5
    assert unrelated[0]["labels"] is unrelated[1]["value"] is unrelated[2]["label"] is None
    odds = np.exp(dvn.load(frozen[0]).predict(np.full((1, 16, 16, 3), 255), "red")[0])
    shares = np.array(list(unrelated[2]["probabilities"].values()))
    np.testing.assert_allclose(shares / shares.sum(), odds / odds.sum(), atol=1e-3)
    for row in (red, unrelated[2]):
        assert sum(row["probabilities"].values()) == pytest.approx(1 - row["unknown"], abs=1e-5)


def test_the_commands_print_each_kind(frozen, tmp_path, capsys):
    Image.fromarray(tinted(1, 5)[0][0]).save(tmp_path / "a.png")
    console.print_rows(frozen[1])
    assert not dispatch(["predict", str(frozen[0]), str(tmp_path / "a.png")])
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("f1", "mae", "unknown"))


def test_the_command_predicts_with_an_export(frozen, tmp_path, capsys):
    Image.fromarray(tinted(1, 5)[0][0]).save(photo := tmp_path / "a.png")
    dvn.export_model(frozen[0], tmp_path / "out", "onnx", together=True)
    assert not dispatch(["predict", str(tmp_path / "out"), str(photo), "--task=blue", "--json"])
    (ours,), (theirs,) = json.loads(capsys.readouterr().out), dvn.predict(frozen[0], photo, "blue")
    assert ours["value"] == pytest.approx(theirs["value"], abs=0.1)


def test_unknown_0_switches_it_off(weights, tmp_path):
    options = {"pretrained": weights, "layout": shallow(1, (1,)), "unknown": 0, **SIZE}
    dvn.train({"red": questions()["red"]}, tmp_path, **options)
    (row,) = dvn.predict(tmp_path, np.full((8, 8, 3), 255, np.uint8))
    assert row["unknown"] == 0 and row["label"] is not None


def test_tuning_serves_labels_and_a_number(frozen, tmp_path):
    tasks = {name: data for name, data in questions().items() if name != "red"}
    rows = dvn.extend(frozen[0], tasks, tmp_path, replace=True, **TUNED)
    assert [row["level"] for row in rows if row["task"] == "blue"] == [1, 2, 3]
    check_learnt(rows)


def test_the_papers_method_serves_them_jointly_and_then_in_sequence(tmp_path):
    tasks, options = questions(), toys.QUICK | {"epochs": 12, "batch_size": 16}
    red = {"red": tasks.pop("red")}
    dvn.train(tasks, tmp_path / "a", backbone=toys.tiny(16), **options)
    dvn.extend(tmp_path / "a", red, tmp_path / "b", **options)
    check_learnt(dvn.evaluate(tmp_path / "b", questions()))


def test_a_cost_moves_the_odds_by_its_factor(weights, tmp_path):
    x, flags, _ = tinted(100, 0)
    names = np.where(flags[:, 0] ^ (np.arange(100) % 4 == 0), "defect", "good")
    tasks = {"a": dvn.load_data((x, names)), "b": dvn.load_data((x, names), cost="defect:20")}
    dvn.train(tasks, tmp_path, pretrained=weights, layout=shallow(2, (1,)), **SIZE)
    plain, costly = (row["probabilities"] for row in dvn.predict(tmp_path, x[0]))
    assert costly["defect"] / costly["good"] == pytest.approx(
        20 * plain["defect"] / plain["good"], rel=1e-3
    )
