"""All tasks as one file, and MediaPipe, for units of channels and of blocks."""

import json

import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf.export.writing import export_model
from dvn_tf.runtime import Runtime, engine
from tests.export.networks import (
    PETS,
    labelled,
    network,
    pixels,
    python,
    run_file,
    softmax,
    write_run,
)


@pytest.mark.parametrize("format", ["onnx", "litert"])
@pytest.mark.parametrize("kind", ["wide", "exits"])
def test_together_answers_every_task_and_holds_the_trunk_once(tmp_path, kind, format):
    net = network(kind)
    rows = export_model(net, tmp_path, format, together=True)
    images = pixels(net.tasks[0], 2)
    outputs = run_file(rows[0]["path"], images)
    assert set(outputs) == {task.name for task in net.tasks}
    for task, found in outputs.items():
        np.testing.assert_allclose(found, softmax(net(images, task)), atol=1e-4)
    assert rows[0]["bytes"] < 1.35 * net.cost(1).bytes + 4000
    assert {path.name for path in tmp_path.iterdir()} == {*outputs, rows[0]["path"].split("/")[-1]}


def test_a_budget_bounds_the_file(tmp_path):
    net = network("wide")
    accuracies = {("a", 1): 0.5, ("a", 2): 0.9, ("b", 1): 0.5, ("b", 2): 0.9}
    run = write_run(tmp_path / "run", net, accuracies)

    def export(budget, **options):
        rows = export_model(run, tmp_path / "out", "onnx", together=True, budget=budget, **options)
        return [row["level"] for row in rows], rows[0]["bytes"]

    levels, size = export("100%")
    assert levels == [2, 2] == export(size)[0]
    assert export(size - 1)[0] == [1, 1]
    assert export(size // 3, replace=True, quantize="int8", data=labelled(net))[0] == [2, 2]


def test_levels_nested_by_depth_share_their_stages_and_their_work(tmp_path, monkeypatch):
    net, ran, run = network("exits"), [], engine.Loaded.run
    export_model(net, tmp_path, "bundle")
    monkeypatch.setattr(engine.Loaded, "run", lambda *given: ran.append(1) or run(*given))
    levels, images = dict(zip(net.layout.names, (1, 3, 2), strict=True)), pixels(net.tasks[0])
    with Runtime(tmp_path, "1GB") as runtime:
        runtime.activate(levels)
        for task, found in runtime.predict_all(images).items():
            np.testing.assert_allclose(found, softmax(net(images, task, levels[task])), atol=1e-4)
        heads = sum(4 * net.architecture.private_parameters(*pair) for pair in levels.items())
        trunk = 4 * net.architecture.block_parameters(net.layout.blocks())
        assert runtime.resident_bytes == trunk + heads
    for row in dvn.predict(net, images[0], levels):
        wanted = softmax(net(images[:1], row["task"], row["level"]))[0]
        np.testing.assert_allclose(list(row["probabilities"].values()), wanted, atol=1e-5)
    assert len(ran) == 3 + 1 + 3  # each unit once, what only the lower exits read, and the heads


MEDIAPIPE = """
import json, sys
sys.modules["tensorflow"] = None  # A device has none, and MediaPipe would load it.
import mediapipe as mp, numpy as np
for path, photo in zip(sys.argv[1::2], sys.argv[2::2]):
    with mp.tasks.vision.ImageClassifier.create_from_model_path(path) as classifier:
        found = classifier.classify(mp.Image(mp.ImageFormat.SRGB, np.load(photo)))
    print(json.dumps({c.category_name: c.score for c in found.classifications[0].categories}))
"""


@pytest.mark.slow
def test_mediapipe_gives_the_networks_answers_under_their_labels(tmp_path):
    mobile, arguments, wanted = network("exits"), [], []
    odd = network("odd")
    for net, quantize in ((odd, None), (odd, "int8"), (mobile, "int8")):
        options = {"quantize": quantize, "data": labelled(net) if quantize else None}
        tolerance = 0.05 if quantize else 5e-3
        task, folder = net.tasks[0], tmp_path / str(len(wanted))
        [row] = export_model(net, folder, "mediapipe", task=1, level=1, **options)
        assert row["path"] == str(folder / task.name / "level-1.tflite")
        photo = pixels(dvn.Task("rgb", 2, (*task.image_shape[:2], 3)))[0]
        np.save(folder / "photo.npy", photo)
        arguments += [row["path"], folder / "photo.npy"]
        answer = dvn.predict(net, photo, 1, level=1)[0]["probabilities"]
        answer = {name.replace("\n", "\\n"): value for name, value in answer.items()}
        wanted.append(pytest.approx(answer, abs=tolerance))
    assert network("odd").tasks[0] == PETS  # which is grey
    found = python("-c", MEDIAPIPE, *arguments).stdout.splitlines()
    assert list(map(json.loads, found)) == wanted
