"""What Keras promises of any model, held to losses that are written out here."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import dvn_tf as dvn
from dvn_tf.network.cpu import winograd
from tests import toys
from tests.network import dense

TASKS = [dvn.Task("a", 3, (8, 8, 1)), dvn.Task("b", ["x", "y", "z"], (8, 8, 1))]
DATA, WEIGHTS = dense.batch(TASKS), np.float32([0, 1, 2, 0.5])
LOGITS = {"from_logits": True}


def tiny(tasks=TASKS, kind=dvn.VirtualNetwork):
    steps = dvn.Steps(4, 3)
    steps.norm("relu")
    steps.norm("relu", of=steps.conv(4, 3))
    steps.mean()
    return dense.shaken(kind(tasks, dvn.Backbone("tiny", steps), seed=0))


def fit(net, data=DATA, **options):
    return net.fit(tf.data.Dataset.from_tensors(data), verbose=0, shuffle=False, **options).history


def assert_fit_minimises(net, term, data=DATA, fitting=None, **compiling):
    """`term(task, level, each image's log-probabilities)` is one loss of the sum."""
    reference, before = tiny(), dense.snapshot(net)
    with tf.GradientTape() as tape:
        loss = sum(
            term(name, level, tf.nn.log_softmax(reference(x, name, level, training=True)))
            for name, (x, _) in DATA.items()
            for level in (1, 2)
        )
    weights = {weight.name: weight.value for weight in reference.trainable_weights}
    wanted = tape.gradient(loss, weights, unconnected_gradients="zero")
    net.compile(keras.optimizers.SGD(1.0), weight_decay=0, **compiling)
    history = fit(net, data, **fitting or {})
    taken = {name: before[name] - dense.named(net, name).numpy() for name in wanted}
    dense.assert_same_gradients(taken, {name: g.numpy() for name, g in wanted.items()})
    assert history["loss"][0] == pytest.approx(float(loss), rel=1e-5)


def picked(name, logs):
    return -tf.gather(logs, DATA[name][1], batch_dims=1)


def test_a_loss_for_one_task_soft_labels_and_every_kind_of_weight():
    soft = np.float32(np.random.default_rng(0).dirichlet([1, 1, 1], 4))
    data = {"a": (DATA["a"][0], soft, WEIGHTS), "b": DATA["b"]}

    def term(name, level, logs):
        if name == "a":
            each = -tf.reduce_sum((0.8 * soft + 0.2 / 3) * logs, 1) * WEIGHTS
            return tf.reduce_mean(each) * 3
        by_class = np.float32([1, 4, 0.5])[DATA["b"][1]]
        return tf.reduce_mean(picked(name, logs) * by_class) * (0.25 if level == 1 else 1)

    assert_fit_minimises(
        tiny(),
        term,
        data,
        {"class_weight": {"b": {"y": 4, 2: 0.5}}},
        loss={"a": keras.losses.CategoricalCrossentropy(label_smoothing=0.2, **LOGITS)},
        loss_weights={"a": 3, "b_level1": 0.25},
    )


def test_the_papers_loss_takes_soft_labels_and_whole_floats():
    data = {
        "a": (DATA["a"][0], tf.one_hot(DATA["a"][1], 3)),
        "b": (DATA["b"][0], tf.cast(DATA["b"][1], tf.float32)[:, None]),
    }
    assert_fit_minimises(tiny(), lambda name, _, logs: tf.reduce_mean(picked(name, logs)), data)


class Doubled(dvn.VirtualNetwork):
    def compute_loss(self, x=None, y=None, y_pred=None, sample_weight=None):
        return 2 * super().compute_loss(x, y, y_pred, sample_weight) + 4


def test_an_overridden_compute_loss_is_called_once_a_step():
    net = tiny(kind=Doubled)
    assert_fit_minimises(net, lambda name, _, logs: 2 * tf.reduce_mean(picked(name, logs)) + 1)


class Plain(dvn.VirtualNetwork):
    def compute_loss(self, *arguments):
        return super().compute_loss(*arguments)


def test_terms_lanes_and_winograd_take_the_step_of_one_plain_tape(monkeypatch):
    tasks, ends = [dvn.Task(name, 3, (12, 12, 3)) for name in "ab"], []
    uses, method = [], winograd.Convolver.winograd
    monkeypatch.setattr(winograd.Convolver, "winograd", lambda *a: uses.append(1) or method(*a))
    for kind in (Plain, dvn.VirtualNetwork):
        assert not uses
        net = dense.shaken(kind(tasks, "wrn-8-4", seed=0))
        net.compile(keras.optimizers.SGD(1.0), recipe="balanced", weight_decay=0.01)
        before = dense.snapshot(net)
        net.train_on_batch(dense.batch(tasks))
        ends.append({name: before[name] - now for name, now in dense.snapshot(net).items()})
    assert uses
    dense.assert_same_gradients(*ends)


def test_metrics_are_logged_for_each_level_and_a_compiled_model_is_stored_whole(tmp_path):
    net, data = tiny(), {"a": (*DATA["a"], WEIGHTS), "b": DATA["b"]}
    top2 = keras.metrics.SparseTopKCategoricalAccuracy(2, name="top2")
    options = {"jit_compile": True, "steps_per_execution": 3, "loss_weights": {"a": 2}}
    net.compile("adam", metrics=["accuracy", top2], weighted_metrics={"a": ["accuracy"]}, **options)
    net.get_layer("conv2").trainable = False
    net.save(tmp_path / "net.keras")
    net = keras.saving.load_model(tmp_path / "net.keras")
    assert (net.jit_compile, net.steps_per_execution) == (True, 3)
    assert [layer.name for layer in net.layers if not layer.trainable] == ["conv2"]
    logs, loss = net.evaluate(tf.data.Dataset.from_tensors(data), return_dict=True, verbose=0), 0
    for name, level in ((name, level) for name in "ab" for level in (1, 2)):
        logits, labels = net(DATA[name][0], name, level).numpy(), DATA[name][1].numpy()
        hits = logits.argmax(1) == labels
        assert logs.pop(f"{name}_level{level}_accuracy") == hits.mean()
        assert logs.pop(f"{name}_level{level}_top2") == np.mean(logits.argmin(1) != labels)
        if name == "a":
            weighted = logs.pop(f"a_level{level}_weighted_accuracy")
            assert weighted == pytest.approx(np.average(hits, weights=WEIGHTS))
        loss += np.mean(
            picked(name, tf.nn.log_softmax(logits)) * (2 * WEIGHTS if name == "a" else 1)
        )
    assert logs == {"loss": pytest.approx(loss, rel=1e-5)}


def test_frozen_layers_keep_their_weights_and_statistics():
    net = tiny(TASKS[:1])
    net.get_layer("norms").trainable = net.get_layer("conv2").trainable = False
    before = dense.snapshot(net)
    net.compile(keras.optimizers.SGD(0.1, momentum=0.9), weight_decay=0.1)
    net.fit(*DATA["a"], verbose=0)
    moved = {name[:4] for name, now in dense.snapshot(net).items() if np.any(now != before[name])}
    assert moved == {"inpu", "head"}
    net.trainable, before = False, dense.snapshot(net)
    net.compile("sgd")
    with pytest.warns(UserWarning, match="no trainable weight"):
        fit(net, {"a": DATA["a"]})
    np.testing.assert_equal(dense.snapshot(net), before)


def test_a_loaded_models_statistics_move_a_tenth_of_the_way(tmp_path):
    net, images = tiny(TASKS[:1]), DATA["a"][0]
    for _ in range(20):
        net(images, 1, 1, training=True)
    net.save(tmp_path / "net.keras")
    loaded, other = dvn.load(tmp_path / "net.keras"), {"a": (images // 4, DATA["a"][1])}
    loaded.compile(keras.optimizers.SGD(0.0))
    fit(loaded, other)
    fresh = tiny(TASKS[:1])
    fresh(images // 4, 1, 1, training=True)
    was, now, batch = (dense.snapshot(n)["norms1_1_statistics"] for n in (net, loaded, fresh))
    np.testing.assert_allclose(now, 0.9 * was + 0.1 * batch, atol=1e-5)


def test_fit_with_a_recipe_ends_as_dvn_train_does_and_callbacks_work_in_both(tmp_path):
    from dvn_tf.data.batches import training_batches

    data = {name: dvn.load_data(toys.shades(3, seed=seed)) for seed, name in enumerate("ab")}
    backbone, histories = tiny().architecture.backbone, []

    def callbacks(name):
        histories.append(keras.callbacks.History())
        stop = keras.callbacks.EarlyStopping("a_level1_accuracy", min_delta=2, patience=2)
        return [histories[-1], stop, keras.callbacks.ModelCheckpoint(tmp_path / f"{name}.keras")]

    options = toys.QUICK | {"epochs": 9, "learning_rate": 0.3, "backbone": backbone}
    rows = dvn.train(data, tmp_path / "run", callbacks=callbacks("train"), **options)
    net = dvn.VirtualNetwork([dvn.Task(name, 3, (8, 8, 1)) for name in data], backbone, seed=0)
    net.compile(recipe="balanced", learning_rate=0.3)
    steps = -(-len(data["a"].train) // 8)
    batches = training_batches(data, batch_size=8, seed=0)
    net.fit(
        batches,
        epochs=9,
        steps_per_epoch=steps,
        callbacks=callbacks("fit"),
        verbose=0,
        shuffle=False,
    )
    ours, theirs = (each.history for each in histories)
    assert len(ours["loss"]) == len(theirs["loss"]) == 3
    assert ours["b_level2_accuracy"] == pytest.approx(theirs["b_level2_accuracy"])
    assert ours["val_b_level2_accuracy"][-1] == rows[-1]["accuracy"]
    for path in ("run", "train.keras", "fit.keras"):
        for one, other in zip(
            dvn.load(tmp_path / path).get_weights(), net.get_weights(), strict=True
        ):
            np.testing.assert_allclose(one, other, atol=1e-5)


@pytest.mark.parametrize("label", [0.7, 3, -1])
def test_a_label_that_is_no_class_is_refused(label):
    net = tiny(TASKS[:1])
    net.compile("sgd", run_eagerly=label != 0.7)
    with pytest.raises(dvn.DvnError, match=rf'from 0 to 2 for task "a".*got {label}'):
        net.evaluate(DATA["a"][0], np.array([0, label, 1, 2]), verbose=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"loss": "sparse_categorical_crossentropy"}, "from_logits=True"),
        ({"loss": keras.losses.CategoricalCrossentropy()}, "from_logits=True"),
        ({"metrics": [keras.metrics.AUC()]}, "metric needs from_logits=True"),
        ({"loss": {"c": "mse"}}, "task must be"),
        ({"loss_weights": {"a": -1}}, "each 0 or more"),
        ({"recipe": "quick"}, "recipe must be"),
        ({"optimizer": "adam", "learning_rate": 0.1}, "give it to your optimizer"),
    ],
)
def test_compile_refuses_what_cannot_work(options, cause):
    with pytest.raises(dvn.DvnError, match=cause):
        tiny().compile(**options)


def test_so_do_fit_train_and_export(tmp_path):
    net, plateau = tiny(), keras.callbacks.ReduceLROnPlateau()
    net.compile(recipe="paper")
    with pytest.raises(dvn.DvnError, match="each task has its own classes"):
        fit(net, class_weight={0: 2})
    with pytest.raises(dvn.DvnError, match="ReduceLROnPlateau cannot work"):
        fit(net, callbacks=[plateau])
    with pytest.raises(dvn.DvnError, match="ReduceLROnPlateau cannot work"):
        dvn.train({"a": toys.shades()}, tmp_path, callbacks=[plateau])
    with pytest.raises(dvn.DvnError, match=r"dvn_tf\.export_model"):
        net.export(tmp_path)


def test_features_are_what_the_head_reads():
    net, images = tiny(), DATA["b"][0]
    kernel, bias = (dense.snapshot(net)[f"head2_1_{name}_0"] for name in ("kernel", "bias"))
    logits = net.features(images, "b", 1) @ kernel + bias
    np.testing.assert_allclose(logits, net(images, "b", 1), atol=1e-6)
