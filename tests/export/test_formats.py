import json

import keras
import numpy as np
import onnxruntime
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter

import dvn_tf as dvn
from dvn_tf.export.writing import export_model
from tests.export.networks import PETS, levels, network, pixels, python, softmax


def run_keras(path, images):
    return {"logits": keras.saving.load_model(path)(images).numpy()}


def run_litert(path, images):
    return Interpreter(path).get_signature_runner()(images=images)


def run_onnx(path, images):
    names = ["logits", "probabilities"]
    outputs = onnxruntime.InferenceSession(path).run(names, {"images": images})
    return dict(zip(names, outputs, strict=True))


@pytest.mark.parametrize(
    ("format", "suffix", "run"),
    [("keras", "keras", run_keras), ("litert", "tflite", run_litert), ("onnx", "onnx", run_onnx)],
)
@pytest.mark.parametrize("kind", ["odd", "classic"])
def test_every_level_gives_the_networks_outputs(tmp_path, kind, format, suffix, run):
    net = network(kind)
    rows = export_model(net, tmp_path, format)
    for row, (task, level) in zip(rows, levels(net), strict=True):
        assert row["path"] == str(tmp_path / task.name / f"level-{level}.{suffix}")
        images = pixels(task, 5).astype(np.float32)
        outputs, wanted = run(row["path"], images), net(images, task.name, level)
        np.testing.assert_allclose(outputs["logits"], wanted, atol=1e-4)
        if format != "keras":
            np.testing.assert_allclose(outputs["probabilities"], softmax(wanted), atol=1e-5)
    assert (tmp_path / "pets/labels.txt").read_text() == "cat\ndog\nline\\nbreak\n"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["pets", "signs"]


SERVE = """
import json, sys
sys.modules["dvn_tf"] = sys.modules["keras"] = None
import numpy as np, tensorflow as tf
model = tf.saved_model.load(sys.argv[1])
outputs = model.signatures["serving_default"](images=np.load(sys.argv[2]))
print(json.dumps({name: value.numpy().tolist() for name, value in outputs.items()}))
"""


@pytest.mark.slow
def test_a_saved_model_needs_none_of_our_code_and_holds_its_weights_once(tmp_path):
    net = network("wide")
    export_model(net, tmp_path, task="b", level=1)
    folder, images = tmp_path / "b/level-1/1", pixels(net.tasks[1], 7).astype(np.float32)
    np.save(tmp_path / "images.npy", images)
    outputs = json.loads(python("-c", SERVE, folder, tmp_path / "images.npy").stdout)
    np.testing.assert_allclose(outputs["logits"], net(images, "b", 1), atol=1e-4)
    np.testing.assert_allclose(outputs["probabilities"], softmax(outputs["logits"]), atol=1e-6)
    stored = tf.train.list_variables(str(folder / "variables/variables"))
    assert sum(np.prod(shape) for _, shape in stored) < 1.01 * net.cost("b", 1).parameters
    on_disk = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    assert 0.99 < on_disk / net.cost("b", 1).bytes < 1.15


def test_a_mixed_precision_network_exports_in_float32(tmp_path):
    net = dvn.VirtualNetwork([PETS], "wrn-8-1", seed=0, dtype="mixed_bfloat16")
    assert export_model(net, tmp_path, "keras", level=1)[0]["difference"] < 1e-5
