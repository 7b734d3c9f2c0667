import numpy as np
import pytest
from PIL import Image, ImageDraw

import dvn_tf as dvn
from dvn_tf.evaluation.mirroring import may_mirror
from dvn_tf.storage import runs
from tests import toys

ARROW = np.array([(-8, -2), (1, -2), (1, -6), (8, 0), (1, 6), (1, 2), (-8, 2)])
TURNED = {"right": ARROW, "left": ARROW * (-1, 1), "down": ARROW[:, ::-1], "up": -ARROW[:, ::-1]}


def arrows(names, each, side=32):
    """Arrows of varied size and place, on noise."""
    rng, images = np.random.default_rng(0), []
    for name in names * each:
        image = Image.fromarray(rng.integers(0, 60, (side, side), np.uint8))
        points = TURNED[name] * rng.uniform(0.7, 1.1) + rng.uniform(10, side - 10, 2)
        ImageDraw.Draw(image).polygon(points.ravel().tolist(), fill=int(rng.integers(150, 256)))
        images.append(np.asarray(image))
    return np.stack(images), names * each


@pytest.mark.parametrize(
    ("names", "each", "harmless"),
    [
        (["left", "right"], 12, False),
        (["left", "right", "up", "down"], 30, False),
        (["up", "down"], 30, True),
        (["up", "down"], 2, False),  # too few to show anything
    ],
)
def test_only_images_that_show_no_harm_are_mirrored(names, each, harmless):
    images = dvn.load_data(arrows(names, each), group_by="none").train
    assert may_mirror("arrows", images, None, seed=0) == harmless


@pytest.mark.slow
@pytest.mark.usefixtures("quick_runs")
def test_a_network_from_random_weights_tells_left_from_right(tmp_path):
    tasks = {"sideways": arrows(["left", "right"], 150), "upright": arrows(["up", "down"], 30)}
    options = toys.QUICK | {"epochs": 30, "batch_size": 16}
    rows = dvn.train(tasks, tmp_path, backbone=toys.tiny(), units=1, **options)
    assert [entry.mirrored for entry in runs.read_record(tmp_path).data.values()] == [False, True]
    assert rows[0]["accuracy"] > 0.9
