"""Every kind of layer, alone, through everything that a Keras layer must survive."""

import json

import keras
import numpy as np
import pytest
import tensorflow as tf

import dvn_tf as dvn
from dvn_tf import layers
from dvn_tf.export import litert, saved_models
from dvn_tf.export.converters import CONVERTERS
from dvn_tf.export.graphs import Graph
from tests.layers.kinds import KINDS, LAYOUT, case, make

PAIR = 1, 2  # the level with a gap
each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


def close(ours, theirs, tolerance=1e-5):
    ours = np.asarray(tf.cast(ours, tf.float32))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


def inputs_like(x):
    return keras.tree.map_structure(lambda each: keras.Input(each.shape[1:]), x)


def test_every_public_kind_has_a_case():
    assert {kind.__name__ for kind in KINDS} == set(layers.__all__) - {"UnitLayer"}


@each_kind
def test_it_is_the_dense_layer_masked_and_so_is_its_stock_form(kind):
    layer = make(kind)
    for task, level in LAYOUT.pairs():
        x, y = case(kind, layer, task, level)
        close(layer(x, LAYOUT.names[task - 1], np.int64(level)), y)
        inputs = inputs_like(x)
        close(keras.Model(inputs, layer.stock(inputs, task, level))(x), y)


@each_kind
def test_its_config_is_json_that_makes_it_again(kind):
    layer = make(kind, trainable=False, dtype="mixed_bfloat16")
    stored = json.dumps(keras.saving.serialize_keras_object(layer))
    again = keras.saving.deserialize_keras_object(json.loads(stored))
    assert json.dumps(keras.saving.serialize_keras_object(again), sort_keys=True) == json.dumps(
        json.loads(stored), sort_keys=True
    )
    assert [(w.name, w.shape) for w in again.weights] == [(w.name, w.shape) for w in layer.weights]
    assert again.layout.names == ("a", "b") and not again.trainable_weights


@each_kind
def test_it_is_saved_and_loaded_inside_a_users_model(kind, tmp_path):
    layer = make(kind)
    x, y = case(kind, layer, *PAIR)
    inputs = inputs_like(x)
    model = keras.Model(inputs, layer(inputs, task="a", level=2))
    model.save(tmp_path / "mine.keras")
    close(keras.saving.load_model(tmp_path / "mine.keras")(x), y)
    model.export(tmp_path / "saved", verbose=False)
    loaded = tf.saved_model.load(str(tmp_path / "saved"))
    close(loaded.serve(x), y)


@each_kind
@pytest.mark.parametrize("dtype", ["float32", "mixed_bfloat16", "mixed_float16"])
def test_it_runs_traced_under_a_strategy_in_each_precision(kind, dtype):
    strategy = tf.distribute.MirroredStrategy(["CPU:0"])
    with strategy.scope():
        layer = make(kind, dtype=dtype)
    x, y = case(kind, layer, *PAIR)

    def step(x):
        with tf.GradientTape() as tape:
            ours = layer(x, *PAIR)
        return ours, tape.gradient(ours, [w.value for w in layer.trainable_weights])

    ours, gradients = tf.function(lambda x: strategy.run(step, (x,)), autograph=False)(x)
    close(ours, y, 1e-5 if dtype == "float32" else 0.03)
    assert ours.dtype.name in (layer.compute_dtype, "float32")
    assert all(weight.dtype == "float32" for weight in layer.weights)
    # None, and not zeros: an idle block is not even read.
    active = {v.name for view in layer.views(*PAIR) for v in view.variables}
    reached = [gradient is not None for gradient in gradients]
    assert reached == [weight.name in active for weight in layer.trainable_weights]


@each_kind
def test_its_onnx_form(kind):
    import onnxruntime

    layer = make(kind)
    x, y = case(kind, layer, *PAIR)
    joined = np.stack(x, 1) if isinstance(x, list) else x[:, None]
    graph = Graph()
    graph.inputs["images"] = joined.shape
    names = [
        graph.node("Gather", "images", graph.constant(n, np.int64), axis=1)
        for n in range(joined.shape[1])
    ]
    if joined.ndim == 5:
        names = [graph.node("Transpose", name, perm=[0, 3, 1, 2]) for name in names]
    out = layer.onnx(graph, names if names[1:] else names[0], *PAIR)
    out = graph.node("Transpose", out, perm=[0, 2, 3, 1]) if y.ndim == 4 else out
    graph.output("y", graph.node("Flatten", out), [4, None])
    session = onnxruntime.InferenceSession(graph.serialised())
    close(session.run(["y"], {"images": joined})[0], y.reshape(4, -1))


@pytest.mark.parametrize("format", ["saved_model", "keras", "litert"])
def test_each_export_takes_every_stock_form(format, tmp_path):
    """All in one model, since a converter takes seconds to start."""
    made = {kind: make(kind) for kind in KINDS}
    cases = {kind: case(kind, layer, *PAIR) for kind, layer in made.items()}
    flat = [each.reshape(4, -1) for x, _ in cases.values() for each in keras.tree.flatten(x)]
    given = keras.Input((sum(each.shape[1] for each in flat),), name="images")
    pieces = iter(keras.ops.split(given, np.cumsum([e.shape[1] for e in flat])[:-1].tolist(), 1))
    outputs = []
    for kind, (x, _) in cases.items():
        x = keras.tree.map_structure(lambda e: keras.layers.Reshape(e.shape[1:])(next(pieces)), x)
        outputs.append(keras.layers.Flatten()(made[kind].stock(x, *PAIR)))
    path = tmp_path / f"all{CONVERTERS[format].suffix}"
    model = keras.Model(given, keras.layers.Concatenate()(outputs))
    named = keras.Model(given, {"logits": model.output})
    if format == "keras":
        model.save(path)
    elif format == "litert":
        path.write_bytes(litert.convert(named))
    else:
        saved_models.save(named, path)
    ours = CONVERTERS[format].open(path)(np.hstack(flat))["logits"]
    close(ours, np.hstack([y.reshape(4, -1) for _, y in cases.values()]))


def test_batch_norm_alone_learns_its_statistics_unless_it_is_frozen():
    norm = layers.LevelBatchNormalization(LAYOUT, 10)
    batches = np.float32(np.random.default_rng(0).normal(3, 2, (3, 50, 4, 4, 2)))
    for x in batches:
        np.testing.assert_allclose(np.mean(norm(x, 1, 1, training=True)), 0, atol=1e-5)
    wanted = np.average(batches.mean((1, 2, 3)), 0, weights=[1, 2, 3])
    np.testing.assert_allclose(norm.arrays(1, 1)[2], wanted, rtol=1e-5)
    assert not norm.arrays(1, 2)[2].any()
    norm.trainable = False
    np.testing.assert_array_equal(norm(x + 9, 1, 1, training=True), norm(x + 9, 1, 1))
    np.testing.assert_allclose(norm.arrays(1, 1)[2], wanted, rtol=1e-5)


def test_mistakes_are_named():
    conv = layers.UnitConv2D(LAYOUT, 10, 20, 3)
    with pytest.raises(dvn.DvnError, match="takes 2 channels at level 1 of task 1"):
        conv(np.zeros((1, 4, 4, 10)), 1, 1)
    with pytest.raises(dvn.DvnError, match="kernel_size must be a whole number"):
        layers.UnitConv2D(LAYOUT, 10, 20, 0)
    keras.config.set_image_data_format("channels_first")
    try:
        with pytest.raises(dvn.DvnError, match="channels_last"):
            layers.Add(LAYOUT)
    finally:
        keras.config.set_image_data_format("channels_last")
