import numpy as np
import pytest
from PIL import Image

import dvn_tf as dvn
from dvn_tf.evaluation import calibration
from dvn_tf.evaluation.scoring import Scorer
from dvn_tf.evaluation.temperature import fit_temperature
from dvn_tf.spec.progress import silent
from dvn_tf.spec.targets import OneClass
from dvn_tf.storage import runs
from dvn_tf.storage.digests import Digests
from tests import toys
from tests.export.networks import softmax


def inverse_temperature_for(logits, labels):
    target = OneClass(tuple("abcde")[: logits.shape[1]])
    return fit_temperature(logits, labels, target).inverse_temperature


@pytest.mark.parametrize("temperature", [0.5, 1, 3])
def test_the_factor_undoes_a_known_temperature(temperature):
    rng = np.random.default_rng(0)
    true = rng.normal(0, 2, (20_000, 5))
    labels = (true + rng.gumbel(size=true.shape)).argmax(1)
    factor = inverse_temperature_for(true * temperature, labels)
    assert factor == pytest.approx(1 / temperature, rel=0.03)


def test_a_level_that_was_always_right_is_not_made_certain():
    logits = np.tile([[3.0, 0, 0]], (98, 1))
    factor = inverse_temperature_for(logits, np.zeros(98, int))
    assert softmax(factor * logits)[0, 0] == pytest.approx(0.993, abs=0.001)


def test_only_validation_images_are_used(tmp_path, monkeypatch):
    counts = {"train": 20, "val": 6, "test": 8}
    for seed, (part, count) in enumerate(counts.items()):
        for number, (image, label) in enumerate(
            zip(*toys.shades(count=count, seed=seed), strict=True)
        ):
            (folder := tmp_path / part / str(label)).mkdir(parents=True, exist_ok=True)
            Image.fromarray(image[..., 0]).save(folder / f"{number}.png")
    monkeypatch.setattr(calibration, "MIN_IMAGES", 1)
    net = dvn.VirtualNetwork([dvn.Task("a", 2, (8, 8, 1))], toys.BACKBONE, [[[1]]], seed=0)

    scorer = Scorer(net)

    def used(source):
        rows = calibration.calibrate(scorer, {"a": dvn.load_data(source)}, Digests(), silent)
        return sum(row.examples for row in rows)

    assert used(f"{tmp_path}") == used(f"{tmp_path},held_out=test") == counts["val"]
    assert used(f"{tmp_path},held_out=0.5") == 10
    (tmp_path / "val").rename(tmp_path / ".aside")
    before = net.get_weights()
    assert used(f"{tmp_path}") == used((toys.shades(), toys.shades(seed=1))) == 0
    assert all(map(np.array_equal, before, net.get_weights()))


def test_a_run_stores_the_temperature_that_suits_its_validation_images_best(tmp_path):
    images, labels = toys.shades(count=600)
    labels[np.random.default_rng(1).random(600) < 0.2] ^= 1
    data = dvn.load_data((images, labels), held_out=0.8)
    [row] = dvn.train({"a": data}, tmp_path, backbone=toys.tiny(), units=1, **toys.QUICK)
    [fitted] = runs.read_record(tmp_path).as_row()["calibration"]
    logits = dvn.load(tmp_path).predict(data.held_out.take(range(len(data.held_out))), "a")
    assert abs(fitted["temperature"] - 1) > 0.1
    assert inverse_temperature_for(logits, data.held_out.labels) == pytest.approx(1, abs=1e-3)
    now, before = (
        -np.log(softmax(factor * logits)[np.arange(len(logits)), data.held_out.labels]).mean()
        for factor in (1, fitted["temperature"])
    )
    assert now < before
    assert np.mean(logits.argmax(1) == data.held_out.labels) == row["accuracy"]
