"""What scoring keeps for the report, beyond each image's best answer."""

import numpy as np
import pytest

from dvn_tf.evaluation.predictions import decide_all
from dvn_tf.spec.targets import OneClass


@pytest.mark.parametrize(("classes", "scores"), [(10, {}), (11, {"top5_accuracy": 5 / 8})])
def test_top_5_accuracy_is_given_where_classes_are_many(classes, scores):
    target = OneClass(tuple(map(str, range(classes))))
    # The last class is the likeliest, and image n's label is in place n + 1.
    outputs = target.activate(np.tile(np.arange(classes, dtype=np.float32), (8, 1)))
    found = decide_all(target, [(outputs[:3], None), (outputs[3:], None)])
    assert target.ranking_scores(classes - 1 - np.arange(8), found.ranking) == scores


def test_log_odds_keep_each_answer_and_ignore_the_share_of_unknown():
    target = OneClass(("good", "bad"))
    outputs = np.array([[0.5, 0.5], [0.49999, 0.50001], [0.04, 0.01], [0.8, 0.2]], np.float32)
    cells = target.log_odds(np.array([0, 0, 1, 1]), target.decide(outputs).ranking)
    assert cells == [[0, 0, 1], [0, 0.001, 1], [1, -1.386, 2]]
