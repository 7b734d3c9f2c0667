import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf.evaluation.cross_validation import Rows
from dvn_tf.evaluation.unknown import fit_detector, is_unknown
from dvn_tf.layers import UnknownDetector
from tests.pretrained.test_linear_probe import blobs


def fitted(x, labels, share, groups=None):
    rows = Rows(labels, labels, np.arange(len(x)) if groups is None else groups, labels < 0)
    layer = UnknownDetector(dvn.Layout([[[1]]]), [[x.shape[1]]], [3])
    layer.assign(1, 1, fit_detector(x, rows, x.shape[1], 3, share))
    return lambda features: np.mean(layer(features, 1, 1) > 0.5)


@pytest.mark.parametrize("share", [0.03, 0.2])
def test_the_share_asked_for_is_turned_away_and_so_is_another_kind_of_photo(share):
    turned_away = fitted(*blobs([300] * 3), share)
    own = blobs([2000] * 3, seed=1)[0]
    assert turned_away(own) == pytest.approx(share, rel=0.35)
    assert turned_away(own[:, ::-1].copy()) > 0.99


@pytest.mark.parametrize("each", [1, 2, 5, 10])
def test_few_photos_do_not_turn_the_tasks_own_away(each):
    own = blobs([500] * 3, seed=99)[0]
    assert np.mean([fitted(*blobs([each] * 3, seed=seed), 0.03)(own) for seed in range(8)]) < 0.05


def test_copies_do_not_make_the_threshold_too_tight():
    x, labels, groups = (np.repeat(each, 5, 0) for each in (*blobs([15] * 3), np.arange(45)))
    assert fitted(x, labels, 0.03, groups)(blobs([500] * 3, seed=1)[0]) < 0.06


def test_ignored_features_move_neither_the_threshold_nor_a_photo():
    (x, labels), rng = blobs([100] * 3), np.random.default_rng(0)
    rows, width = Rows(labels, labels, np.arange(300), labels < 0), x.shape[1]
    wider = np.hstack([x, rng.normal(size=(300, 5)).astype("f")])
    weights = fit_detector(wider, rows, width + 5, 3, 0.2, ignored=5)
    wider[:, width:] = 1000
    expected = is_unknown(fit_detector(x, rows, width, 3, 0.2), x)
    assert 0 < expected.mean() < 0.3
    np.testing.assert_array_equal(is_unknown(weights, wider), expected)
