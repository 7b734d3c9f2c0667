import dataclasses
import json
import math

import keras
import numpy as np
import pytest
import tensorflow as tf

import dvn_tf as dvn
from tests import toys
from tests.network import dense

TASKS = [dvn.Task("few", 3, (8, 8, 3)), dvn.Task("many", 100, (8, 8, 3))]


def balanced_gradients(net, data, tie, sample_levels=False):
    options = {"recipe": "balanced", "weight_decay": 0, "sample_levels": sample_levels}
    net.compile(keras.optimizers.SGD(1.0), **options)
    net.set_objective(dataclasses.replace(net.objective, tie_inputs=tie))
    return dense.taken_by_a_step(net, data)


def gradients_of_each_loss(reference, data):
    def smoothed(task, level):
        images, labels = data[TASKS[task - 1].name]
        logits = reference.logits(images, task, level, True)
        classes = logits.shape[1]
        target = 0.9 * np.eye(classes)[labels] + 0.1 / classes
        return -tf.reduce_mean(tf.reduce_sum(target * tf.nn.log_softmax(logits), axis=1))

    pairs = reference.net.layout.pairs()
    return {pair: reference.gradients(lambda pair=pair: smoothed(*pair)) for pair in pairs}


def test_a_step_is_the_weighted_sum_over_the_root_of_the_squared_weights():
    net, reference = dense.pair(TASKS, "wrn-8-0.25")
    data = dense.batch(TASKS)
    each = gradients_of_each_loss(reference, data)
    weights = {(1, 1): 0.5, (1, 2): 1, (2, 1): 0.25, (2, 2): 0.5}
    expected = {}
    for name in each[1, 1]:
        tied = [f"input{task}{name[6:]}" for task in (1, 2)] if name[:5] == "input" else [name]
        reaching = [(weights[p], each[p][n]) for p in each for n in tied if np.any(each[p][n])]
        expected[name] = sum(w * g for w, g in reaching) / math.hypot(*(w for w, _ in reaching))
    dense.assert_same_gradients(balanced_gradients(net, data, tie=True), expected)


def test_separate_networks_train_as_they_would_alone():
    net, reference = dense.pair(TASKS, "wrn-8-0.25", dvn.Layout([[[1], [2]], [[3], [4]]]))
    data = dense.batch(TASKS)
    each = gradients_of_each_loss(reference, data).values()
    expected = {w.name: sum(one[w.name] for one in each) for w in net.trainable_weights}
    dense.assert_same_gradients(balanced_gradients(net, data, tie=True), expected)


def test_a_sampled_level_counts_in_the_divisor_by_its_chance():
    net, reference = dense.pair(TASKS[:1], "wrn-8-0.25", dvn.Layout.paper(1, 4))
    data = dense.batch(TASKS[:1])
    each = gradients_of_each_loss(reference, data)
    ours = balanced_gradients(net, data, tie=False, sample_levels=True)
    drawn = 2 if ours["head1_2_bias_0"].any() else 3
    weights, chances = {1: 0.5, 2: 0.5, 3: 0.5, 4: 1}, {1: 1, 2: 0.5, 3: 0.5, 4: 1}
    expected = {}
    for name in ours:
        reaching = [level for level in weights if np.any(each[1, level][name])]
        total = sum((n in (1, drawn, 4)) * weights[n] * each[1, n][name] for n in reaching)
        expected[name] = total / math.sqrt(sum(chances[n] * weights[n] ** 2 for n in reaching))
    dense.assert_same_gradients(ours, expected)


@pytest.mark.parametrize(("recipe", "tied"), [(None, True), ("plain", False)])
def test_only_input_layers_of_one_shape_are_tied(tmp_path, recipe, tied):
    tasks = {"a": toys.shades(), "b": toys.shades(3, seed=1), "c": toys.shades(2, (8, 8, 3))}
    dvn.train(tasks, tmp_path, backbone=toys.tiny(), units=1, recipe=recipe, **toys.QUICK)
    a, b, c = (dense.snapshot(dvn.load(tmp_path))[f"input{n}_kernel_1"] for n in (1, 2, 3))
    assert np.array_equal(a, b) == tied
    assert c.shape != a.shape
    stored = json.loads((tmp_path / "run.json").read_text())["settings"]["recipe"]
    assert stored == ("balanced" if tied else "plain")
