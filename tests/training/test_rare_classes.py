import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf.spec.targets import OneClass
from tests import toys


def test_only_a_rare_class_brings_weights():
    def weights(counts):
        labels = np.repeat(np.arange(len(counts)), counts)
        return OneClass(tuple("abcd")[: len(counts)]).class_weights(labels)

    assert weights([100, 60, 0, 80]) == []
    counts = np.array([130, 130, 15])
    shares = weights(counts) * counts
    np.testing.assert_allclose(shares, counts.sum() / 3)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_runs")
def test_a_network_from_random_weights_learns_a_rare_class(tmp_path):
    def overlapping(counts, seed):
        rng, labels = np.random.default_rng(seed), np.repeat([0, 1], counts)
        brightness = rng.normal(100 + 40 * labels, 20)[:, None, None]
        return np.uint8(np.clip(brightness + rng.normal(0, 9, (len(labels), 8, 8)), 0, 255)), labels

    data = overlapping([300, 20], seed=0), overlapping([100, 100], seed=1)
    options = toys.QUICK | {"epochs": 4, "batch_size": 32}
    (row,) = dvn.train({"a": data}, tmp_path, backbone=toys.tiny(), units=1, **options)
    recalls = [each["recall"] for each in dvn.evaluate(tmp_path, {"a": data[1]}, by="class")]
    # The best rule for equal classes finds 84% of each; that for 15 to 1 finds 36% of the rare one.
    assert min(recalls) > 0.65
    assert row["balanced_accuracy"] == pytest.approx(np.mean(recalls))
