"""Tuning the shared trunk: when it is kept, what it changes, and what may validate afterwards."""

import logging
import types

import keras
import numpy as np
import pytest
import tensorflow as tf

import dvn_tf as dvn
from dvn_tf.evaluation.cross_validation import Rows, fit_head
from dvn_tf.evaluation.gains import Comparison, gains
from dvn_tf.evaluation.unknown import fit_detector, is_unknown
from dvn_tf.spec.settings import Settings
from dvn_tf.spec.targets import OneClass
from dvn_tf.storage import runs
from dvn_tf.storage.digests import Digests, among
from dvn_tf.training.phases.tuning import phase as tuning
from dvn_tf.training.phases.tuning import steps
from dvn_tf.training.phases.tuning.photos import TuningPhotos
from tests import graphs, toys
from tests.network.dense import snapshot
from tests.pretrained.test_exits import SIZE, TASKS, TUNED, assert_identical, outputs, shallow
from tests.pretrained.timm_reference import write_seeded
from tests.training.test_resume import stop

pytestmark = pytest.mark.usefixtures("quick_runs")


def comparison(*levels):
    """Each level has so many of 100 photos that were won, and so many that were lost."""

    def head(wrong):
        errors = np.isin(np.arange(100), wrong).astype(float)
        return types.SimpleNamespace(errors=errors, losses=errors)

    before = [head(range(won)) for won, _ in levels]
    return Comparison(before, [head(range(50, 50 + lost)) for _, lost in levels], np.arange(100))


@pytest.mark.parametrize(
    ("levels", "loses"),
    [
        ([(0, 0)], False),
        ([(0, 1), (0, 1), (0, 1)], False),  # one photo
        ([(4, 5)], False),
        ([(3, 9)], True),
        ([(20, 0), (0, 5)], True),  # A gain at one level does not make up for it.
    ],
)
def test_a_task_loses_where_its_errors_rise_beyond_luck(levels, loses):
    assert comparison(*levels).loses == loses


def test_a_gain_is_summed_over_tasks_and_must_exceed_its_standard_errors():
    tasks = [comparison((5, 2)), comparison((0, 1))]
    assert gains(tasks, 0) and not gains(tasks, 1) and not gains(tasks[1:], 0)
    assert gains([comparison((9, 3))], 1) and not gains([comparison((0, 0))], 0)


def test_photos_that_the_blocks_learnt_neither_calibrate_nor_set_the_threshold():
    """The blocks have made their own photos' classes plain, and their features tight."""
    rng, labels, target = np.random.default_rng(0), np.arange(900) % 3, OneClass(("a", "b", "c"))

    def features(signal, noise):
        return np.float32(signal * np.eye(20)[labels] + noise * rng.normal(size=(900, 20)))

    tuned_on, new = np.arange(900) < 600, features(1.5, 1)
    x = np.where(tuned_on[:, None], features(1.5, 0.3), features(1.5, 1))
    found = {}
    for name, marked in {"honest": tuned_on, "naive": np.zeros(900, bool)}.items():
        rows = Rows(labels, labels, np.arange(900), marked)
        head = fit_head(x, rows, target)
        shares = target.activate(new @ head.kernel + head.bias)
        excess = shares.max(axis=1).mean() - np.mean(shares.argmax(axis=1) == labels)
        found[name] = excess, is_unknown(fit_detector(x, rows, 20, 3, 0.03), new).mean()
    assert abs(found["honest"][0]) < 0.04 and found["honest"][1] < 0.05
    assert found["naive"][0] > 0.06 and found["naive"][1] > 0.07


@pytest.mark.parametrize("count", [1000, 2000, 10_000, 100_000])
def test_the_blocks_move_about_as_far_however_many_the_photos(count):
    photos = {"a": types.SimpleNamespace(train=range(count), distils=False)}
    cluster = types.SimpleNamespace(replicas=1)
    context = types.SimpleNamespace(settings=Settings(recipe="fine_tune"), cluster=cluster)
    recipe = steps.recipe_for(photos, context)
    distance = recipe.epochs * recipe.steps_per_epoch * recipe.learning_rate
    assert distance == pytest.approx(625 * 0.0006, rel=0.02)


def test_tasks_on_the_same_photos_validate_on_none_that_either_trains_on():
    images, labels = toys.shades(3, count=90)
    data = {
        name: dvn.load_data(((images, each), (images[:3], each[:3])))
        for name, each in {"a": labels, "b": np.arange(90) // 2 % 2}.items()
    }
    context = types.SimpleNamespace(data=data, lessons={}, digests=Digests(), settings=Settings())
    found = TuningPhotos.of_all([d.as_task(name) for name, d in data.items()], context).values()
    for each in found:
        aside = each.data.train.digests[each.aside]
        assert len(aside) == 45 and not among(aside, *(x.train.digests for x in found)).any()


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    return write_seeded(tmp_path_factory.mktemp("weights"))


@pytest.fixture(scope="module")
def train(weights):
    def job(run, **options):
        return dvn.train(TASKS, run, pretrained=weights, layout=shallow(2, (1, 3)), **options)

    return job


@pytest.fixture(scope="module")
def frozen(tmp_path_factory, train):
    train(run := tmp_path_factory.mktemp("frozen"), **SIZE)
    return run


@pytest.fixture(scope="module")
def tuned(tmp_path_factory, train):
    train(run := tmp_path_factory.mktemp("tuned"), **TUNED)
    return run


@pytest.mark.slow
def test_every_task_and_level_tunes_one_trunk_and_no_weight_is_added(frozen, tuned):
    record, (was, now) = runs.read_record(tuned), map(dvn.load, (frozen, tuned))
    assert now.architecture == was.architecture and not record.frozen_trunk
    assert [(row.task, row.level) for row in record.tuning] == [
        (t, n) for t in "ab" for n in (1, 2)
    ]
    assert [row.accuracy for row in record.results] == [1] * 4
    before, after, depths = snapshot(was), snapshot(now), now.body.depths()
    first, last = (
        max(np.abs(after[name] - before[name]).max() for name in depths if depths[name] == end)
        for end in (min(depths.values()), 1)
    )
    assert 0 < 5 * first < last
    assert "The tuned blocks were kept" in (tuned / "report.html").read_text()


@pytest.mark.slow
def test_tuning_holds_the_features_by_which_unrelated_photos_are_told(
    train, frozen, tuned, tmp_path, monkeypatch
):
    monkeypatch.setattr(steps, "DRIFT_WEIGHT", 0.0)
    train(tmp_path, **TUNED)
    images = tf.constant(dvn.load_data(TASKS["b"], **SIZE).train.take(np.arange(16)), "float32")
    was, held, free = (
        dvn.load(run).body.float32_features(images, 2)[-1] for run in (frozen, tuned, tmp_path)
    )
    _, scale, _, _ = dvn.load(frozen).body.detector.read(2, 2)
    held, free = (np.sum(((x - was)[:, -len(scale) :] * scale) ** 2) for x in (held, free))
    assert 0 < held < free / 2


@pytest.mark.slow
def test_tuning_that_changes_nothing_leaves_each_threshold_where_all_the_photos_put_it(
    train, frozen, tmp_path
):
    train(tmp_path, learning_rate=1e-12, **TUNED)
    was, now = (dvn.load(run).body.detector for run in (frozen, tmp_path))
    for before, after in zip(was.weights, now.weights, strict=True):
        np.testing.assert_allclose(after.numpy(), before.numpy(), rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_it_resumes_to_the_same_weights_and_is_then_finished(train, tuned, tmp_path):
    def job(run, progress=lambda *_: None):
        def told(label, done, total):
            progress("training" if label == "tuning" else label, done, total)

        return train(run, progress=told, **TUNED)

    stop(job, tmp_path, 3)
    rows = job(tmp_path)
    assert_identical(outputs(tmp_path, "a", "b"), outputs(tuned, "a", "b"))
    before = toys.contents(tmp_path)
    assert job(tmp_path) == rows and toys.contents(tmp_path) == before


@pytest.mark.slow
def test_auto_leaves_the_model_as_it_was_where_tuning_harms(
    train, frozen, tmp_path, monkeypatch, caplog
):
    class Wrecking(keras.callbacks.Callback):
        def on_train_end(self, logs=None):
            for part, weight in self.model.parts():
                weight.assign(weight * (part.kind == "head"))

    monkeypatch.setattr(tuning, "MIN_IMAGES", 40)  # Only "b" has so many.
    with caplog.at_level(logging.INFO):
        train(tmp_path, callbacks=[Wrecking()], **TUNED | {"tune": "auto"})
    assert 'more mistakes on "a", "b". The trunk stays frozen' in caplog.text
    assert_identical(outputs(tmp_path, "a", "b"), outputs(frozen, "a", "b"))
    assert runs.read_record(tmp_path).frozen_trunk and not Digests.read(tmp_path / runs.MODEL).tuned
    assert "The tuned blocks were dropped" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_extend_keeps_old_tasks_and_knows_what_the_trunk_learnt(tuned, tmp_path):
    """Task "b" leaves, and its photos come back as a new task. The trunk has not forgotten them."""
    with graphs.optimised(True):  # One tuning is as users have it.
        dvn.extend(tuned, {"c": TASKS["b"]}, tmp_path, drop="b", **TUNED)
    assert_identical(outputs(tmp_path, "a"), outputs(tuned, "a"))
    set_aside = runs.read_record(tuned).tuning[-1].examples
    assert [row.examples for row in runs.read_record(tmp_path).tuning] == [set_aside]
    first, later = (Digests.read(run / runs.MODEL) for run in (tuned, tmp_path))
    assert set(later.tuned["c"][:, 0]) == set(later.tuned["b"][:, 0]) == set(first.tuned["b"][:, 0])
    assert later.was_trained(first.trained["b"]).all()


@pytest.mark.slow
def test_a_step_over_levels_that_share_a_trunk_is_the_gradient_of_the_joint_loss(weights):
    tasks = [dvn.Task("a", 3, (16, 16, 3)), dvn.Task("b", 2, (16, 16, 3))]
    net = dvn.VirtualNetwork(tasks, layout=shallow(2, (1, 2)), pretrained=weights, seed=0)
    net.trainable = True
    net.compile(keras.optimizers.SGD(1.0), weight_decay=0)
    rng = np.random.default_rng(0)
    batch = {
        name: (rng.uniform(0, 255, (4, 16, 16, 3)).astype("f"), np.arange(4) % 2) for name in "ab"
    }
    with tf.GradientTape() as tape:
        loss = sum(
            tf.reduce_mean(tf.nn.sparse_softmax_cross_entropy_with_logits(y, net(x, name, level)))
            for name, (x, y) in batch.items()
            for level in (1, 2)
        )
    expected, before = tape.gradient(loss, net.trainable_weights), snapshot(net)
    net.train_on_batch(batch)
    for weight, gradient in zip(net.trainable_weights, expected, strict=True):
        tolerance = 1e-4 * np.abs(gradient).max() + 1e-6
        np.testing.assert_allclose(before[weight.name] - weight.numpy(), gradient, atol=tolerance)
