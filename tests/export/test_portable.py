"""Files work where people put them: in OpenCV, with a fixed batch, and from their metadata."""

import json
import zipfile

import numpy as np
import onnx
import pytest
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter

import dvn_tf as dvn
from tests.export.networks import labelled, network, pixels, run_file, softmax
from tests.pretrained.timm_reference import write_seeded


def options_for(net, quantize):
    return {"quantize": quantize, "data": labelled(net)} if quantize else {}


def run_opencv(path, image, names):
    cv2 = pytest.importorskip("cv2")
    model, image = cv2.dnn.readNet(path), image[None].astype(np.float32)
    # OpenCV turns a LiteRT model's maps to its own order, with the channels first.
    model.setInput(image.transpose(0, 3, 1, 2).copy() if path.endswith(".tflite") else image)
    return model.forward(names)


@pytest.fixture(scope="module")
def mobilenetv3(tmp_path_factory):
    tasks = [dvn.Task(name, 3, (32, 32, 3)) for name in "ab"]
    weights, layout = write_seeded(tmp_path_factory.mktemp("v3")), dvn.Layout.by_depth(2, [4])
    net, rng = (
        dvn.VirtualNetwork(tasks, layout=layout, pretrained=weights),
        np.random.default_rng(0),
    )
    for task in (1, 2):
        features = net.features(pixels(tasks[0], 20), task).numpy()
        kernel = rng.normal(0, 0.1, (features.shape[1], 3)) / (features.std(0)[:, None] + 0.01)
        net.body.head.assign(task, 1, [kernel, -features.mean(0) @ kernel])
    return net


@pytest.mark.parametrize(
    ("format", "quantize"),
    [("onnx", None), ("onnx", "float16"), ("onnx", "int8"), ("litert", None)],
)
def test_opencv_gives_the_answers_of_mobilenetv3(tmp_path, mobilenetv3, format, quantize):
    options = options_for(mobilenetv3, quantize) | {"together": True}
    path = dvn.export_model(mobilenetv3, tmp_path, format, **options)[0]["path"]
    images = pixels(mobilenetv3.tasks[0], 4)
    wanted = run_file(path, images)
    assert wanted["a"].std(0).max() > 0.1  # so one answer for every image would fail
    for number, image in enumerate(images):
        for name, found in zip("ab", run_opencv(path, image, ["a", "b"]), strict=True):
            tolerance = 0.08 if quantize == "int8" else 1e-3
            np.testing.assert_allclose(found.ravel(), wanted[name][number], atol=tolerance)


@pytest.mark.parametrize("kind", ["odd", "classic", "exits"])
def test_opencv_gives_the_logits_of_every_other_layer(tmp_path, kind):
    net = network(kind)
    for row in dvn.export_model(net, tmp_path, "onnx"):
        image = pixels(net.architecture.task(row["task"]), 1)
        [found] = run_opencv(row["path"], image[0], ["logits"])
        np.testing.assert_allclose(found, net(image, row["task"], row["level"]), atol=1e-3)


@pytest.mark.parametrize("quantize", [None, "int8"])
def test_a_litert_file_names_its_outputs_and_never_asks_for_a_shape(tmp_path, quantize):
    net = network("odd")
    [row] = dvn.export_model(net, tmp_path, "litert", task=2, **options_for(net, quantize))
    outputs = Interpreter(row["path"]).get_output_details()
    assert [output["name"] for output in outputs] == ["probabilities", "logits"]
    model = schema.ModelT.InitFromPackedBuf((tmp_path / "signs/level-1.tflite").read_bytes())
    assert schema.BuiltinOperator.SHAPE not in [code.builtinCode for code in model.operatorCodes]


@pytest.mark.parametrize("quantize", [None, "int8"])
@pytest.mark.parametrize("format", ["litert", "onnx"])
def test_a_batch_can_be_fixed(tmp_path, format, quantize):
    net, data = network("paper"), labelled(network("paper"))
    options = options_for(net, quantize) | {"task": "signs", "level": 1, "batch_size": 5}
    [row] = dvn.export_model(net, tmp_path, format, **options)
    if format == "litert":
        shape = Interpreter(row["path"]).get_input_details()[0]["shape_signature"].tolist()
    else:
        shape = [
            d.dim_value for d in onnx.load(row["path"]).graph.input[0].type.tensor_type.shape.dim
        ]
    assert shape == [5, 8, 8, 3]
    images = pixels(net.tasks[1], 5)
    wanted = softmax(net(images, "signs", 1))
    np.testing.assert_allclose(run_file(row["path"], images)["probabilities"], wanted, atol=0.03)
    assert dvn.evaluate(tmp_path, {"signs": data["signs"]})[0]["examples"] > 5


@pytest.mark.parametrize("format", ["saved_model", "keras", "litert", "onnx"])
def test_each_file_says_how_to_feed_it(tmp_path, format):
    [row] = dvn.export_model(network("paper"), tmp_path, format, task="pets", level=1)
    if format == "saved_model":
        text = (tmp_path / "pets/level-1/1/assets.extra/dvn.json").read_text()
    elif format == "onnx":
        text = {p.key: p.value for p in onnx.load(row["path"]).metadata_props}["dvn.json"]
    else:
        text = zipfile.Path(row["path"], "dvn.json").read_text()
    record = json.loads(text)
    assert record["input"]["pixel_range"] == [0, 255]
    assert record["input"]["channel_order"] == "grey"
    [level] = record["levels"]
    assert level["labels"] == ["cat", "dog", "line\nbreak"]
    assert (level["image_shape"], level["preprocessing"]["resize"]) == ([9, 13, 1], "stretch")
