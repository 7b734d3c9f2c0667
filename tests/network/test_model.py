import json
import zipfile

import keras
import numpy as np
import pytest
import tensorflow as tf

import dvn_tf as dvn
from tests import toys
from tests.network import dense

TASKS = [dvn.Task("a", 2, (8, 8, 1)), dvn.Task("b", ["x", "y", "z"], (8, 8, 3))]


def network(**options):
    return dvn.VirtualNetwork(TASKS, toys.tiny(), seed=0, **options)


def brightness(count=8):
    """Batches in which an image's class is its brightness."""
    rng, data = np.random.default_rng(0), {}
    for task in TASKS:
        labels = rng.integers(0, len(task.classes), 16 * count)
        noise = rng.integers(0, 60, (len(labels), *task.image_shape))
        data[task.name] = ((noise + 90 * labels[:, None, None, None]).astype(np.uint8), labels)
    return tf.data.Dataset.from_tensor_slices(data).batch(16)


@pytest.fixture(scope="module")
def fitted():
    net = network()
    net.compile(optimizer=keras.optimizers.SGD(0.02, momentum=0.9, nesterov=True))
    stop = keras.callbacks.EarlyStopping("val_loss", patience=99)
    options = {"validation_data": brightness(), "callbacks": [stop], "verbose": 0, "shuffle": False}
    return net, net.fit(brightness(), epochs=12, **options).history


def test_stock_fit_learns_and_a_hundred_steps_leave_right_statistics(fitted):
    net, history = fitted
    assert history["loss"][-1] < history["loss"][0] / 3
    scores = net.evaluate(brightness(), return_dict=True, verbose=0)
    accuracies = [value for name, value in scores.items() if name.endswith("accuracy")]
    assert len(accuracies) == 4
    assert min(accuracies) > 0.97


def test_the_first_batch_sets_the_statistics():
    net, data = network(), {"a": dense.batch(TASKS, 64)["a"]}
    net.compile(keras.optimizers.SGD(0.0, gradient_accumulation_steps=2))
    net.train_on_batch(data)
    stored = net(data["a"][0], "a", 1)  # Its variances are the unbiased ones, so a little larger.
    np.testing.assert_allclose(stored, net(data["a"][0], "a", 1, training=True), atol=0.03)


def test_evaluate_and_predict_take_the_data_set_of_fit(fitted):
    net, _ = fitted
    scores = net.evaluate(brightness().map(lambda b: {"a": b["a"]}), return_dict=True, verbose=0)
    assert scores["a_level1_accuracy"] > 0.9 and np.isnan(scores["b_level1_accuracy"])
    images = next(iter(brightness(1)))["b"][0]
    np.testing.assert_array_equal(net.predict(brightness(1), "b", 1), net(images, "b", 1))


def test_a_keras_file_is_whole_and_trains_on(fitted, tmp_path):
    net, _ = fitted
    net.save(tmp_path / "net.keras")
    stock, ours = keras.saving.load_model(tmp_path / "net.keras"), dvn.load(tmp_path / "net.keras")
    np.testing.assert_equal(dense.snapshot(stock), dense.snapshot(net))
    np.testing.assert_equal(dense.snapshot(ours), dense.snapshot(net))
    assert ours.tasks == net.tasks
    momenta = [[v.numpy() for v in each.optimizer.variables] for each in (stock, net)]
    np.testing.assert_equal(*momenta)
    assert stock.fit(brightness(1), verbose=0, shuffle=False).history["loss"][0] < 1


def test_a_task_goes_by_name_or_number_and_keywords_work():
    net, images = network(), dense.batch(TASKS)["b"][0].numpy()
    expected = net(images, 2, 1)
    np.testing.assert_array_equal(net(images, task="b", level=np.int64(1)), expected)
    np.testing.assert_array_equal(net.call(images, "b", 1), expected)
    np.testing.assert_allclose(net.predict(images, "b", 1, batch_size=3), expected, atol=1e-5)
    labelled = tf.data.Dataset.from_tensor_slices((images, range(4))).batch(3)
    np.testing.assert_allclose(net.predict(labelled, "b", 1, verbose=0), expected, atol=1e-5)
    with pytest.raises(dvn.DvnError, match=r'task must be "a" \(1\) or "b" \(2\); got 0'):
        net(images, 0, 1)
    with pytest.raises(dvn.DvnError, match='level must be 1 or 2 for task "b"; got 3'):
        net(images, "b", 3)
    with pytest.raises(dvn.DvnError, match=r"\(batch, 8, 8, 1\)"):
        net(images, "a", 1)


def test_summary_counts_every_weight():
    net, lines = network(), []
    net.summary(print_fn=lambda text, **_: lines.append(text))
    assert f"Trainable params: {net.architecture.stored_parameters():,}" in "".join(lines)


def test_sampling_reaches_every_level():
    net, data = network(layout=dvn.Layout.paper(2, 4)), dense.batch(TASKS)
    net.compile(keras.optimizers.SGD(0.01), sample_levels=True)
    net.optimizer.build(net.trainable_weights)
    step = tf.function(net.train_step, autograph=False)
    for _ in range(12):
        step(data)
    assert all(np.any(weight) for weight in net.weights if "bias" in weight.name)
    assert len(net.terms.traced) == 8  # once for each level's size, in grey and in colour


@pytest.mark.parametrize("dtype", ["mixed_bfloat16", "mixed_float16"])
def test_mixed_precision_takes_nearly_the_same_step(dtype):
    data, layout = dense.batch(TASKS[:1], 16), dvn.Layout([[[1, 2]]])
    net, full = (
        dvn.VirtualNetwork(TASKS[:1], "wrn-8-0.5", layout, seed=0, dtype=each)
        for each in (dtype, "float32")
    )
    ours, exact = (dense.step_gradients(each, data, decay=0.1) for each in (net, full))
    assert isinstance(net.optimizer, keras.optimizers.LossScaleOptimizer) == ("bf" not in dtype)
    assert net(data["a"][0], "a").dtype == tf.float32
    ours, exact = (np.concatenate([g.ravel() for g in each.values()]) for each in (ours, exact))
    assert 0 < np.linalg.norm(ours - exact) < 0.25 * np.linalg.norm(exact)


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    config = json.loads(members["config.json"])
    change(config)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"config.json": json.dumps(config)}).items():
            archive.writestr(name, content)


def test_loading_builds_nothing_that_the_file_names(tmp_path):
    path, marker = tmp_path / "net.keras", tmp_path / "made"
    network().save(path)
    call = {"module": "os", "class_name": "mkdir", "config": {"path": str(marker)}}
    rewritten(
        path,
        lambda c: (c.update(compile_config={"optimizer": call}), c["config"].update(dtype=call)),
    )
    assert dvn.load(path).tasks == tuple(TASKS)
    assert not marker.exists()


def test_truncated_damaged_foreign_and_newer_files_are_named(tmp_path):
    path = tmp_path / "net.keras"
    network().save(path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    for content, cause in (
        (whole[:middle], "truncated"),
        (
            whole[:middle] + bytes(b ^ 1 for b in whole[middle : middle + 9]) + whole[middle + 9 :],
            "damaged",
        ),
    ):
        path.write_bytes(content)
        with pytest.raises(dvn.DvnError, match=cause):
            dvn.load(path)
    path.write_bytes(whole)
    rewritten(path, lambda config: config["config"].update(format_version=99))
    with pytest.raises(dvn.DvnError, match=r"newer.*upgrade"):
        dvn.load(path)
    network().extract("a").save(path)
    with pytest.raises(dvn.DvnError, match="not a deep virtual network"):
        dvn.load(path)


def test_a_full_temporary_folder_is_not_taken_for_a_damaged_model(tmp_path, monkeypatch):
    def full(path, content):
        raise OSError(28, "No space left on device")

    dvn.VirtualNetwork([dvn.Task("a", 2, (8, 8, 1))], "wrn-8-0.25").save(tmp_path / "net.keras")
    monkeypatch.setattr(type(tmp_path), "write_bytes", full)
    with pytest.raises(dvn.DvnError, match=r"temporary folder.*No space left.*TMPDIR"):
        dvn.load(tmp_path / "net.keras")
