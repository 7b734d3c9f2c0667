import itertools

import numpy as np
import pytest

import dvn_tf as dvn
from tests.network import dense

SMALL = [dvn.Task(f"t{n}", 2 + n, (8, 8, 3)) for n in range(3)]
CASES = {
    "two units, two blocks a stage": (SMALL[:2], "wrn-14-0.5", None),
    # Of the paper's orders, those of the later tasks: the first task's is only a prefix.
    "four units": (SMALL[:2], "wrn-8-0.5", dvn.Layout(dvn.Layout.paper(4).table[2:])),
    "widths that do not divide": (
        SMALL[:2],
        "resnet-10-0.11",
        dvn.Layout(dvn.Layout.paper(3).table[1:]),
    ),
    "unequal units, a gap, odd grey and strided images": (
        [dvn.Task("grey", 3, (9, 13, 1)), dvn.Task("large", 4, (50, 54, 3))],
        "wrn-8-0.625",
        dvn.Layout([[[1], [3, 1]], [[2, 3], [2, 1, 3]]], [0.2, 0.3, 0.5]),
    ),
    "wide enough for Winograd": (
        [dvn.Task(name, 3, (12, 12, 3)) for name in "ab"],
        "wrn-8-4",
        None,
    ),
}


@pytest.fixture(params=CASES, scope="module")
def case(request):
    return dense.pair(*CASES[request.param])


def test_outputs(case):
    net, reference = case
    data = dense.batch(net.tasks)
    for task, level in net.layout.pairs():
        images = data[net.tasks[task - 1].name][0]
        expected = reference.logits(images, task, level)
        np.testing.assert_allclose(net(images, task, level), expected, atol=2e-5)
        np.testing.assert_allclose(net.extract(task, level)(images), expected, atol=2e-5)


def test_gradients_with_decay(case):
    net, reference = case
    # With seed 0, one of the large task's ReLUs is so near its kink that rounding decides the side.
    data = dense.batch(net.tasks, seed=5 if "large" in net.layout.names else 0)
    expected = reference.gradients(lambda: reference.joint_loss(data))
    for name in expected:
        if "kernel" in name:
            expected[name] = expected[name] + 0.01 * reference.w[name].numpy()
    dense.assert_same_gradients(dense.step_gradients(net, data, decay=0.01), expected)


def test_costs_count_the_weights(case):
    net, _ = case
    stored = sum(np.prod(weight.shape) for weight in net.trainable_weights)
    assert net.architecture.stored_parameters() == stored


def test_a_unit_learns_from_exactly_the_levels_from_its_place_in_the_order_up():
    import tensorflow as tf

    net, _ = dense.pair(SMALL, "wrn-8-0.75")
    place = {1: [1, 2, 3], 2: [2, 1, 3], 3: [3, 2, 1]}  # S(i, j), as place[j][i - 1]
    data, blocks = dense.batch(net.tasks), {b: [] for b in net.layout.blocks()}
    for part, weight in net.parts():
        if part.kind == "block":
            blocks[part.units].append(weight.value)
    for task, level in itertools.product((1, 2, 3), repeat=2):
        images, labels = data[net.tasks[task - 1].name]
        with tf.GradientTape() as tape:
            loss = dense.cross_entropy(net(images, task, level, training=True), labels)
        for (i, o), gradients in tape.gradient(loss, blocks).items():
            reached = level >= max(place[task][i - 1], place[task][o - 1])
            # None, and not zeros: an idle block is not even read.
            assert all(np.any(g) if reached else g is None for g in gradients), (task, level, i, o)


def test_sampling_sums_the_lowest_the_top_and_one_other_level():
    net, reference = dense.pair(SMALL[:2], "wrn-8-0.5", dvn.Layout.paper(2, 4))
    data = dense.batch(net.tasks)
    ours = dense.step_gradients(net, data, sample_levels=True)
    trained = [p for p in net.layout.pairs() if ours["head{}_{}_bias_0".format(*p)].any()]
    for task in (1, 2):
        assert [level for t, level in trained if t == task] in ([1, 2, 4], [1, 3, 4])
    dense.assert_same_gradients(
        ours, reference.gradients(lambda: reference.joint_loss(data, trained))
    )
