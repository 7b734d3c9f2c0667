"""The paper's special cases, held to losses that are written out here."""

import dataclasses

import numpy as np
import pytest
import tensorflow as tf

import dvn_tf as dvn
from dvn_tf import methods
from dvn_tf.network.growth import grow
from dvn_tf.network.optimizers import MOMENTUM, FusedNesterov
from tests.network import dense

BACKBONE = "wrn-8-0.5"
OLD, OTHER, NEW = (
    dvn.Task(name, n, (8, 8, 3)) for n, name in enumerate(("old", "other", "new"), 3)
)


def imitation(logits, old_logits):
    """Li and Hoiem's equations 2 to 4: probabilities to the power 1/2, normalised again."""
    ours, theirs = (tf.sqrt(tf.nn.softmax(each)) for each in (logits, old_logits))
    ours, theirs = (each / tf.reduce_sum(each, 1, keepdims=True) for each in (ours, theirs))
    return -tf.reduce_mean(tf.reduce_sum(theirs * tf.math.log(ours), 1))


def assert_step_minimises(net, reference, loss, data, phase=None, old=None):
    dense.assert_same_gradients(
        dense.step_gradients(net, data, phase, old), reference.gradients(loss)
    )
    assert float(net.metrics[0].result()) == pytest.approx(float(loss()), rel=1e-5)


def at_full_rate(plan):
    return dataclasses.replace(plan.phases[-1], rate=lambda part: 1)


def test_a_part_learns_at_its_own_rate():
    (net, reference), data = dense.pair([OLD], BACKBONE), dense.batch([OLD])
    expected = reference.gradients(lambda: reference.joint_loss(data))
    expected = {name: g / 4 if name.startswith("conv") else g for name, g in expected.items()}
    phase = dvn.Phase("slow", [1], rate=lambda part: 0.25 if part.kind == "block" else 1)
    optimizer = FusedNesterov()
    optimizer.scale_rates({weight.name: phase.rate(part) for part, weight in net.parts()})
    optimizer.learning_rate = 1 / (1 + MOMENTUM)  # The first step is then the gradient.
    taken = dense.step_gradients(net, data, phase, optimizer=optimizer)
    dense.assert_same_gradients(taken, expected)


def test_with_one_level_of_all_the_weights_the_sequential_loss_is_lwf():
    old, teacher = dense.pair([OLD], BACKBONE, dvn.Layout([[[1]]]))
    plan = methods.find("lwf", "extend")[1](old.layout)
    net = dense.shaken(grow(old, NEW, plan.layout))
    assert net.layout.table == (((1,),), ((1,),))
    student, data = dense.Dense(net, BACKBONE), dense.batch([NEW])
    images, labels = data["new"]

    def lwf():
        kept = imitation(student.logits(images, 1, 1), teacher.logits(images, 1, 1))
        return kept + dense.cross_entropy(student.logits(images, 2, 1, True), labels)

    assert_step_minimises(net, student, lwf, data, at_full_rate(plan), old)


def test_every_old_level_is_distilled_from_its_tasks_old_top_level():
    old, teacher = dense.pair([OLD, OTHER], BACKBONE)
    plan = methods.find("dvn", "extend")[1](old.layout)
    net = dense.shaken(grow(old, NEW, plan.layout))
    assert net.layout.table == dvn.Layout.paper(3).table
    student, data = dense.Dense(net, BACKBONE), dense.batch([NEW])
    images, labels = data["new"]

    def sequential():
        kept = sum(
            imitation(student.logits(images, task, level, [3]), teacher.logits(images, task, 2))
            for task in (1, 2)
            for level in (1, 2, 3)
        )
        return kept + student.joint_loss({"new": (images, labels)}, [(3, 1), (3, 2), (3, 3)])

    assert_step_minimises(net, student, sequential, data, at_full_rate(plan), old)


def test_with_one_task_the_joint_loss_is_nestednets():
    layouts = [methods.find(name, "train")[1](1, 3).layout for name in ("dvn", "nestednet")]
    assert layouts[0] == layouts[1] == dvn.Layout([[[1], [1, 2], [1, 2, 3]]])
    (net, reference), data = dense.pair([OLD], BACKBONE, layouts[0]), dense.batch([OLD])
    images, labels = data["old"]

    def nested():
        each = (reference.logits(images, 1, level, True) for level in (1, 2, 3))
        return sum(dense.cross_entropy(logits, labels) for logits in each)

    assert_step_minimises(net, reference, nested, data)


@pytest.mark.parametrize(
    ("method", "keep"),
    [(name, "distill") for name in methods.available("extend") if name != "exits"]
    + [("dvn", "exact")],
)
def test_growth_alone_changes_no_old_output(method, keep):
    old, _ = dense.pair([OLD, OTHER], BACKBONE)
    net = grow(old, NEW, methods.find(method, "extend", keep)[1](old.layout).layout)
    images = dense.batch([NEW])["new"][0]
    for task in (1, 2):
        for level in (1, 2):
            np.testing.assert_array_equal(net(images, task, level), old(images, task, level))
        np.testing.assert_allclose(net(images, task), old(images, task), atol=1e-5)


def test_packnet_and_nestednet_give_the_first_of_two_tasks_half_of_the_parameters():
    for name in ("packnet", "nestednet"):
        layout = methods.find(name, "train")[1](2, None).layout
        net = dvn.VirtualNetwork([OLD, NEW], "wrn-8-4", layout)
        assert net.cost(1).parameters / net.cost(2).parameters == pytest.approx(0.5, abs=0.01)


def test_independent_networks_share_nothing():
    layout = methods.find("independent", "train")[1](2, 2).layout
    assert layout.blocks() == [(unit, unit) for unit in (1, 2, 3, 4)]
    apart, shared = (dvn.VirtualNetwork([OLD, NEW], BACKBONE, each) for each in (layout, None))
    assert [apart.cost(*p) for p in layout.pairs()] == [shared.cost(*p) for p in layout.pairs()]


def test_the_new_task_cannot_easily_disturb_an_old_tasks_new_level():
    old, _ = dense.pair([OLD], BACKBONE, dvn.Layout([[[1]]]))
    plan = methods.find("dvn", "extend")[1](old.layout)
    net, (warm_up, joint) = grow(old, NEW, plan.layout), plan.phases
    sizes = net.get_layer("norms").sizes(1, 2)
    for scales in np.split(dense.snapshot(net)["norms1_2_scale"], np.cumsum(sizes)[:-1]):
        np.testing.assert_allclose(np.split(scales, 2)[1], 0.1)
    own = {part for part, _ in net.parts() if part.task == 1}
    assert {(warm_up.trains(part), joint.rate(part)) for part in own} == {(False, 0.1)}
