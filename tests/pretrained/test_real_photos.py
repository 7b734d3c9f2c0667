"""The defaults, with published weights on real photos."""

import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf.pretrained.timm import read_pretrained
from tests.evaluation.test_mirroring import arrows
from tests.export.networks import ROOT

PHOTOS = ROOT.parent / "shared/data/photos"
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_runs")]


def spots(count, seed):
    """Wide photos, of which every other one has a small spot near its left or right end."""
    rng, labels = np.random.default_rng(seed), np.arange(count) % 2
    images = rng.integers(90, 140, (count, 80, 240, 3), np.uint8)
    for image in images[1::2]:
        top, left = rng.integers(5, 60), rng.choice([4, 220])
        image[top : top + 14, left : left + 14] = 20
    return images, labels


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    if not PHOTOS.exists():
        pytest.skip("needs the sample photos in ../shared/data")
    try:
        read_pretrained("mobilenetv2")
    except dvn.DvnError as error:
        pytest.skip(str(error))
    flowers = dvn.load_data(PHOTOS / "flowers", image_size=96)
    train, test = (
        (split.take(range(len(split))), split.labels) for split in (flowers.train, flowers.held_out)
    )
    rare = np.r_[0:100, 100:106]  # 50, 50 and 6 photos
    tasks = {
        "flowers": (train, test),
        "rare": ((train[0][rare], train[1][rare]), (test[0][:240], test[1][:240])),
        "arrows": arrows(["left", "right"], 60),
        "spots": (spots(60, seed=0), spots(60, seed=1)),
    }
    run = tmp_path_factory.mktemp("run")
    rows = dvn.train(tasks, run, pretrained="mobilenetv2", image_size=96)
    return run, tasks, {(row["task"], row["level"]): row["accuracy"] for row in rows}


@pytest.mark.parametrize("level", [1, 2, 3])
def test_the_mean_confidence_is_the_accuracy(trained, level):
    run, tasks, accuracies = trained
    rows = dvn.predict(run, tasks["flowers"][1][0], "flowers", level=level)
    confidence = np.mean([max(row["probabilities"].values()) for row in rows])
    assert confidence == pytest.approx(accuracies["flowers", level], abs=0.04)


def test_a_rare_class_is_found(trained):
    run, tasks, _ = trained
    rows = dvn.evaluate(run, {"rare": tasks["rare"][1]}, by="class")
    assert min(row["recall"] for row in rows) > 0.5


@pytest.mark.parametrize("task", ["arrows", "spots"])
def test_left_and_right_and_the_ends_of_a_wide_photo_are_seen(trained, task):
    assert trained[2][task, 3] > 0.9
