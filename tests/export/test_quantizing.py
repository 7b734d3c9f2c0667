"""int8 computes in integers in every format, float16 halves the weights, and both say the loss."""

import dataclasses
import json

import numpy as np
import onnx
import pytest
from ai_edge_litert.interpreter import Interpreter

import dvn_tf as dvn
from dvn_tf import layers
from dvn_tf.export.int8 import quantizing
from dvn_tf.runtime import Runtime
from tests import toys
from tests.export.networks import labelled, levels, network, pixels, run_file, softmax, write_run


def export(net, folder, format, quantize="int8", **options):
    return dvn.export_model(net, folder, format, quantize=quantize, data=labelled(net), **options)


def held_out(net, task):
    images = dvn.load_data(
        labelled(net)[task], classes=net.architecture.task(task).classes
    ).held_out
    return images.take(range(len(images))), images.labels


def assert_close(found, wanted):
    """Near, as a share of how much the logits vary between images, but not the same."""
    wanted = np.asarray(wanted)
    error = np.sqrt(np.mean((found - wanted) ** 2))
    assert 1e-6 < error < 0.1 * wanted.std(0).mean() + 0.005 * np.abs(wanted).max()


def assert_computes_in_integers(path):
    """Floats are only in the input, and in what follows the logits."""
    if path.endswith(".onnx"):
        graph = onnx.load(path).graph
        assert {"Conv", "Gemm", "BatchNormalization"}.isdisjoint(n.op_type for n in graph.node)
        assert all(len(t.dims) < 2 or t.data_type == t.UINT8 for t in graph.initializer)
        return
    details = Interpreter(path).get_tensor_details()
    floats = [t for t in details if t["dtype"] not in (np.int8, np.int32)]
    assert [t["name"] for t in floats if len(t["shape"]) != 2] == ["images"]


@pytest.mark.parametrize("format", ["litert", "onnx"])
@pytest.mark.parametrize("kind", ["odd", "classic", "exits"])
def test_every_level_computes_in_integers_what_the_network_does(tmp_path, kind, format):
    net = network(kind)
    for row, (task, level) in zip(export(net, tmp_path, format), levels(net), strict=True):
        images, labels = held_out(net, task.name)
        outputs, wanted = run_file(row["path"], images), net.predict(images, task.name, level)
        assert_computes_in_integers(row["path"])
        assert_close(outputs["logits"], wanted)
        np.testing.assert_allclose(outputs["probabilities"], softmax(outputs["logits"]), atol=1e-5)
        assert row["before"] == np.mean(wanted.argmax(1) == labels)
        assert row["after"] == np.mean(outputs["logits"].argmax(1) == labels)


@pytest.mark.parametrize("kind", ["paper", "odd", "classic", "exits"])
def test_every_level_of_a_bundle_does_too_shared_and_dense(tmp_path, kind):
    net = network(kind)
    export(net, tmp_path, "bundle")
    for dense in (False, True):
        with Runtime(tmp_path, "1GB", dense=dense) as runtime:
            for task, level in levels(net):
                runtime.activate({task.name: level})
                images, _ = held_out(net, task.name)
                wanted = np.log(softmax(net.predict(images, task.name, level)))
                assert_close(np.log(runtime.predict(task.name, images)), wanted)


def test_tasks_of_different_images_share_one_integer_trunk(tmp_path):
    tasks = [dvn.Task("grey", 3, (9, 14, 1)), dvn.Task("colour", 3, (12, 10, 3))]
    net = dvn.VirtualNetwork(tasks, network("exits").architecture.backbone, seed=0)
    export(net, tmp_path, "bundle")
    with Runtime(tmp_path, "1GB") as runtime:
        runtime.activate({"grey": 3, "colour": 3})
        for task in tasks:
            images, _ = held_out(net, task.name)
            wanted = np.log(softmax(net.predict(images, task.name)))
            assert_close(np.log(runtime.predict(task.name, images)), wanted)


@pytest.mark.parametrize(("quantize", "share"), [("int8", 0.3), ("float16", 0.55)])
@pytest.mark.parametrize("format", ["onnx", "litert", "bundle"])
def test_tasks_hold_their_kernels_once_and_report_what_they_lose(tmp_path, format, quantize, share):
    net, together = network("wide"), format != "bundle"
    rows = export(net, tmp_path, format, quantize, together=together)
    row = next(row for row in rows if row["level"] == 2)
    on_disk = sum(file.stat().st_size for file in tmp_path.iterdir())
    assert on_disk < share * sum(weight.numpy().nbytes for weight in net.trainable_weights)
    images, labels = held_out(net, "a")
    if together:
        found = run_file(row["path"], images)["a"]
    else:
        with Runtime(tmp_path) as runtime:
            runtime.activate({"a": 2})
            found = runtime.predict("a", images)
        assert dvn.plan(tmp_path, "100%", {"a": 2})[0]["accuracy"] == row["after"]
    wanted = softmax(net(images, "a"))
    assert 1e-7 < np.abs(found - wanted).max() < (0.05 if quantize == "int8" else 0.005)
    assert row["before"] == np.mean(wanted.argmax(1) == labels)
    assert row["after"] == np.mean(found.argmax(1) == labels)
    assert dvn.evaluate(tmp_path, {"a": (images, labels)})[-1]["accuracy"] == row["after"]


@pytest.mark.parametrize("format", ["litert", "onnx"])
def test_the_activation_is_the_targets(tmp_path, format):
    tasks = [
        dvn.Task("a", 3, (8, 8, 1), target="labels"),
        dvn.Task("b", 1, (8, 8, 1), target="number"),
    ]
    net, images = dvn.VirtualNetwork(tasks, toys.tiny(), seed=0), pixels(tasks[0], 40)
    rng = np.random.default_rng(0)
    data = {"a": (images, rng.integers(0, 2, (40, 3))), "b": (images, rng.normal(size=40))}
    rows = dvn.export_model(net, tmp_path, format, level=1, quantize="int8", data=data)
    for row, task in zip(rows, tasks, strict=True):
        wanted = task.target.activate(net.predict(images, task.name, 1))
        assert_close(run_file(row["path"], images)[task.target.output_name], wanted)


def test_the_formats_give_the_same_integers(tmp_path):
    net = network("exits")
    images, _ = held_out(net, "c1")
    ours, theirs = (
        run_file(export(net, tmp_path, format, task=1, level=3)[0]["path"], images)["logits"]
        for format in ("litert", "onnx")
    )
    step = np.diff(np.unique(ours)).min()
    assert np.abs(ours - theirs).max() < 3.5 * step


def test_budgets_count_an_int8_bundle_as_it_stays_in_memory(tmp_path):
    net, both = network("wide"), {"a": 2, "b": 2}
    dvn.export_model(net, tmp_path / "float32", "bundle")
    export(net, tmp_path / "int8", "bundle")
    with Runtime(tmp_path / "float32", dense=False) as runtime:
        runtime.activate(both)
        budget = runtime.resident_bytes // 3
    with Runtime(tmp_path / "int8", budget, dense=False) as runtime:
        assert runtime.activate() == both
        assert runtime.resident_bytes > 0.9 * (tmp_path / "int8/weights.bin").stat().st_size
    manifest = json.loads((tmp_path / "int8/manifest.json").read_text())
    ours, theirs = (row["stages"][1:-1] for row in manifest["levels"] if row["level"] == 2)
    assert [stage["graph"] for stage in ours] == [stage["graph"] for stage in theirs] != []


def test_channels_of_very_different_sizes_keep_their_precision(tmp_path):
    """Scaling one layer's channels up, and the next one's inputs down, changes no float output."""
    steps = dvn.Steps.from_pixels()
    steps.block = 1
    first, second = steps.folded_conv(8, 3, 1, "relu"), steps.folded_conv(8, 3, 1, "relu")
    steps.pooled_features(second)
    backbone = dvn.Backbone("uneven", steps, exits=(1,))
    net = dvn.VirtualNetwork([dvn.Task("a", 3, (8, 8, 3))], backbone, seed=0)
    (one, _), (other, _) = net.body.steps[first], net.body.steps[second]
    sizes = np.geomspace(1, 300, 8)
    one.views(1, 1)[1].assign(sizes)
    other.views(1, 1)[0].assign(other.read(1, 1)[0].numpy() / sizes[:, None])
    [row] = export(net, tmp_path, "litert")
    images, _ = held_out(net, "a")
    assert_close(run_file(row["path"], images)["logits"], net.predict(images))


def test_int8_that_is_far_off_is_refused(tmp_path, monkeypatch):
    net, rounded = network("wide"), quantizing.rounded

    def wrong(op, *others):
        found = rounded(op, *others)
        return dataclasses.replace(found, kernel=-found.kernel, bias=-99 * found.bias)

    monkeypatch.setattr(quantizing, "rounded", wrong)
    with pytest.raises(dvn.DvnError, match="far from the network"):
        export(net, tmp_path / "out", "onnx", task=1, level=2)
    assert not list(tmp_path.iterdir())


class Tanh(layers.UnitLayer, kind="tanh"):
    def call(self, x, task, level, shared=None):
        return x

    def onnx(self, graph, x, task, level):
        return graph.node("Tanh", x)


class OwnWindow(Tanh, kind="own_window"):
    def onnx(self, graph, x, task, level):
        return graph.node("MaxPool", x, kernel_shape=[2, 2])


@pytest.mark.parametrize(
    ("kind", "message"),
    [("deviation", "Train it again"), ("tanh", "Tanh"), ("own_window", "graph.window")],
)
def test_a_layer_with_no_integer_form_is_named(tmp_path, kind, message):
    steps = dvn.Steps(width=4, kernel=3)
    steps.mean()
    steps.then(kind, read=True)
    net = dvn.VirtualNetwork([dvn.Task("a", 3, (8, 8, 1))], dvn.Backbone("mine", steps), seed=0)
    with pytest.raises(dvn.DvnError, match=f"{message}.*float16"):
        export(net, tmp_path, "onnx")


def test_the_images_come_from_the_run_or_are_asked_for(tmp_path):
    net, task = network("paper"), network("paper").tasks[1]
    np.savez(tmp_path / "signs.npz", images=pixels(task, 40), labels=np.arange(40) % 4)
    run = write_run(tmp_path / "run", net, {}, {"signs": tmp_path / "signs.npz"})
    options = {"task": "signs", "level": 1, "quantize": "int8"}
    assert dvn.export_model(run, tmp_path / "out", "onnx", **options)[0]["examples"] == 8
    (tmp_path / "signs.npz").unlink()
    for model in (run, net):
        with pytest.raises(dvn.DvnError, match="--task=signs=SOURCE"):
            dvn.export_model(model, tmp_path / "other", "onnx", **options)
