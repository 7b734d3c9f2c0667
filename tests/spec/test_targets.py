import numpy as np
import pytest
import tensorflow as tf
from scipy import optimize

from dvn_tf.network import losses
from dvn_tf.spec.targets import TARGETS, target_of
from dvn_tf.spec.tasks import Task

RNG = np.random.default_rng(0)
LABELS = {
    "class": np.int32(RNG.integers(0, 3, 40)),
    "labels": np.float32(RNG.random((40, 3)) < 0.3),
    "number": np.float32(RNG.normal(500, 80, (40, 1))),
}
each_kind = pytest.mark.parametrize("kind", TARGETS)


def made(kind):
    names = ("age",) if kind == "number" else ("a", "b", "c")
    target = TARGETS[kind].for_labels(names, LABELS[kind])
    return target, LABELS[kind], np.random.default_rng(1).normal(size=(40, target.size))


@each_kind
def test_the_probe_and_gradient_steps_have_one_loss(kind):
    target, labels, raw = made(kind)
    loss, gradient = target.probe_loss(raw, labels)
    logits = tf.constant(raw * target.scale + target.offset, tf.float32)
    stepped = losses.supervised(target, tf.constant(labels), logits)
    np.testing.assert_allclose(loss.sum(axis=1), stepped, rtol=1e-4, atol=1e-5)
    numeric = optimize.approx_fprime(
        raw.ravel(), lambda x: target.probe_loss(x.reshape(raw.shape), labels)[0].sum(), 1e-6
    )
    np.testing.assert_allclose(gradient.ravel(), numeric, atol=1e-4)


@each_kind
def test_distillation_is_least_at_the_old_outputs(kind):
    target, _, raw = made(kind)
    old = tf.constant(raw * target.scale + target.offset, tf.float32)
    moved = old + np.float32(target.scale * np.random.default_rng(2).normal(size=raw.shape))
    assert np.all(losses.distillation(target, old, old) < losses.distillation(target, old, moved))


@each_kind
def test_it_is_stored_with_its_task_and_known_by_its_scores(kind):
    target, labels, _ = made(kind)
    task = Task("a", target.names, (8, 8, 3), target=target, detects_unknown=True)
    assert Task.from_json(task.to_json()) == task
    perfect, nothing = target.scores(labels, labels), target.scores(labels[:0], labels[:0])
    assert perfect[target.merit] == 1 and target_of(perfect) is type(target)
    assert nothing.keys() == perfect.keys() and nothing[target.metric] is None


def test_f1_is_the_mean_over_labels():
    labels = np.float32([[1, 0, 0], [1, 1, 0], [0, 1, 0], [1, 0, 0]])
    predicted = np.float32([[1, 1, 0], [1, 1, 0], [0, 0, 0], [1, 0, 0]])
    scores = made("labels")[0].scores(labels, predicted)
    assert (scores["f1"], scores["accuracy"]) == (0.75, 0.5)
    assert scores["low"] < 0.75 < scores["high"]


def test_a_numbers_error_is_in_its_own_units():
    labels, predicted = np.float32([[10], [20], [30]]), np.float32([[12], [20], [26]])
    scores = made("number")[0].scores(labels, predicted)
    assert (scores["mae"], scores["r2"]) == pytest.approx((2, 0.9))


@each_kind
def test_the_interval_holds_the_true_score_about_19_times_in_20(kind):
    target, rng = made(kind)[0], np.random.default_rng(3)
    labels, predicted = (LABELS[kind][rng.integers(40, size=20_000)] for _ in range(2))
    predicted[:12_000] = labels[:12_000]
    true = target.scores(labels, predicted)[target.metric]
    samples = (rng.integers(20_000, size=150) for _ in range(100))
    rows = [target.scores(labels[at], predicted[at]) for at in samples]
    assert 88 <= sum(row["low"] <= true <= row["high"] for row in rows) <= 99
