"""Each target, and "none of these", in every format, on that format's own engine."""

import os
import shutil
import subprocess

import flatbuffers
import keras
import numpy as np
import pytest
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter, OpResolverType

import dvn_tf as dvn
from dvn_tf.export import metadata
from dvn_tf.network.loading import as_network
from dvn_tf.runtime import Runtime
from dvn_tf.runtime.footprint import estimate_footprint
from dvn_tf.spec.targets import TARGETS
from experiments.benchmarks import micro_engine
from tests import toys
from tests.export.networks import pixels, run_file, softmax
from tests.export.test_portable import run_opencv
from tests.pretrained.test_exits import shallow
from tests.pretrained.timm_reference import write_seeded

pytestmark = pytest.mark.slow
# TensorFlow would refuse the first name for a tensor.
TINTS, YEAR, RED = "色 2", "year", "red"
OUTPUTS = [TINTS, YEAR, RED, f"{TINTS}_unknown", f"{YEAR}_unknown"]
DEVIATION = 5.8  # of the years


def tinted(count, seed):
    """Red and green are each there or not, and the blue channel tells a year."""
    rng = np.random.default_rng(seed)
    flags, blue = rng.random((count, 2)) < 0.4, rng.uniform(0, 200, (count, 1))
    colours = np.hstack([150 * flags, blue])[:, None, None]
    images = np.uint8(colours + rng.integers(0, 50, (count, 32, 32, 3)))
    return images, {TINTS: flags, YEAR: 2000 + blue[:, 0] / 10, RED: flags[:, 0]}


def stripes(count):
    rows = np.random.default_rng(3).integers(0, 2, (count, 32, 1, 1))
    return np.uint8(255 * rows * np.ones((32, 3)))


OWN = 40
IMAGES = np.concatenate([tinted(OWN, 2)[0], stripes(8)])


@pytest.fixture(scope="module")
def data():
    found = {}
    for seed, (name, target) in enumerate({TINTS: "labels", YEAR: "number", RED: "class"}.items()):
        parts = [(x, labels[name]) for x, labels in (tinted(160, 10 + seed), tinted(60, 1))]
        found[name] = dvn.load_data(tuple(parts), target=target)
    return found


@pytest.fixture(scope="module")
def run(tmp_path_factory, data):
    folder, weights = tmp_path_factory.mktemp("run"), tmp_path_factory.mktemp("weights")
    options = {"layout": shallow(3, (1, 2)), "image_size": 32}
    dvn.train(data, folder, pretrained=write_seeded(weights), **options)
    return folder


@pytest.fixture(scope="module")
def net(run):
    return as_network(run)


@pytest.fixture(scope="module")
def wanted(net):
    found = {}
    for task, name in enumerate(net.layout.names, 1):
        features = net.features(IMAGES, task, 2)
        found[name], found[f"{name}_unknown"] = net.body.outputs(features, task, 2)
        assert np.median(found[f"{name}_unknown"][:OWN]) < 0.1
        assert found[f"{name}_unknown"][OWN:].min() > 0.9
    return found


def check(found, wanted, quantize=None):
    for name, values in found.items():
        errors = np.abs(values - wanted[name]) / (DEVIATION if name == YEAR else 1)
        assert errors.shape == values.shape
        if quantize:
            assert errors[:OWN].mean() < (0.08 if quantize == "int8" else 0.02), name
            # These flat photos give int8 narrow ranges, whose clipping hides some of the stripes.
            missed = errors[OWN:].max(axis=1) > 0.45
            assert name in (TINTS, YEAR) or missed.mean() < (0.5 if quantize == "int8" else 0.1)
        else:
            assert errors.max() < 2e-3, name


def export(run, folder, format, data, quantize=None, **options):
    given = {"quantize": quantize, "data": data} if quantize else {}
    return dvn.export_model(run, folder, format, level=2, **given, **options)


def check_scores(folder, run, data, tolerance):
    exact = {row["task"]: row for row in dvn.evaluate(run, data)}
    rows = dvn.evaluate(folder, data)
    assert len(rows) == 3
    answers = {row["task"]: row for row in dvn.predict(folder, IMAGES[-1])}
    assert answers[TINTS]["labels"] is answers[YEAR]["value"] is answers[RED]["label"] is None
    (ours,), (theirs,) = (dvn.predict(model, IMAGES[1], YEAR) for model in (folder, run))
    assert ours["value"] == pytest.approx(theirs["value"], abs=4 * DEVIATION * tolerance)
    for row in rows:
        metric = {TINTS: "f1", YEAR: "r2", RED: "accuracy"}[row["task"]]
        assert row[metric] == pytest.approx(exact[row["task"]][metric], abs=tolerance)
        assert abs(row["turned_away"] - exact[row["task"]]["turned_away"]) <= 60 * tolerance


@pytest.mark.parametrize("quantize", [None, "float16", "int8"])
@pytest.mark.parametrize("format", ["litert", "onnx"])
def test_one_file_has_every_answer(run, data, wanted, tmp_path, format, quantize):
    path = export(run, tmp_path, format, data, quantize, together=True)[0]["path"]
    found = run_file(path, IMAGES)
    assert sorted(found) == sorted(OUTPUTS)
    check(found, wanted, quantize)
    check_scores(tmp_path, run, data, 0.06 if quantize else 1e-3)
    if format == "onnx" or not quantize:
        for at in (0, -1):
            for name, value in zip(OUTPUTS, run_opencv(path, IMAGES[at], OUTPUTS), strict=True):
                tolerance = 0.1 * DEVIATION if quantize and name == YEAR else 0.1
                np.testing.assert_allclose(value.ravel(), found[name][at], atol=tolerance)


def run_alone(path):
    images = IMAGES.astype(np.float32)
    if path.endswith(".keras"):
        return keras.saving.load_model(path)(images)
    if path.endswith("1"):
        return tf.saved_model.load(path).signatures["serving_default"](images=images)
    return run_file(path, images)


@pytest.mark.parametrize(
    ("format", "quantize"), [("saved_model", None), ("onnx", None), ("litert", "int8")]
)
def test_a_file_for_each_task(run, data, wanted, tmp_path, format, quantize):
    tints, year, red = (run_alone(r["path"]) for r in export(run, tmp_path, format, data, quantize))
    assert sorted(red) == ["logits", "probabilities"]
    found = {TINTS: tints["probabilities"], YEAR: year["value"], RED: red["probabilities"]}
    check(found | {OUTPUTS[3]: tints[OUTPUTS[3]], OUTPUTS[4]: year[OUTPUTS[4]]}, wanted, quantize)
    check_scores(tmp_path, run, data, 0.06 if quantize else 1e-3)


def test_a_keras_files_logits_serve_both_softmax_and_exp(run, net, data, wanted, tmp_path):
    tints, year, red = (run_alone(row["path"]) for row in export(run, tmp_path, "keras", data))
    np.testing.assert_allclose(softmax(red), softmax(net(IMAGES, RED, 2)), atol=1e-3)
    found = {TINTS: tf.sigmoid(tints["logits"]), YEAR: year["logits"], RED: np.exp(red)}
    check(found | {OUTPUTS[3]: tints[OUTPUTS[3]], OUTPUTS[4]: year[OUTPUTS[4]]}, wanted)
    check_scores(tmp_path, run, data, 1e-3)


def test_an_unrelated_photo_still_has_a_best_class(net, wanted):
    best = np.argmax(net(IMAGES, RED, 2), axis=1)
    assert wanted[RED].max(axis=1).min() > 0 and (wanted[RED].argmax(axis=1) == best).all()


def test_mediapipe_has_a_second_head_for_unknown(run, data, wanted, tmp_path):
    mp = pytest.importorskip("mediapipe")
    for row in export(run, tmp_path, "mediapipe", data, "int8"):
        found = {name: [] for name in OUTPUTS if name.startswith(row["task"])}
        with mp.tasks.vision.ImageClassifier.create_from_model_path(row["path"]) as classifier:
            for image in IMAGES:
                heads = classifier.classify(mp.Image(mp.ImageFormat.SRGB, image)).classifications
                for scores, head in zip(found.values(), heads, strict=True):
                    scores.append([c.score for c in sorted(head.categories, key=lambda c: c.index)])
        check({name: np.array(scores) for name, scores in found.items()}, wanted, "int8")


@pytest.mark.parametrize("quantize", [None, "float16", "int8"])
def test_a_bundle_answers_as_the_network_does(run, data, wanted, tmp_path, quantize):
    given = {"quantize": quantize, "data": data} if quantize else {}
    dvn.export_model(run, tmp_path, "bundle", **given)
    with Runtime(tmp_path) as runtime:
        runtime.activate(dict.fromkeys(data, 2))
        found, answers = runtime.predict_all(IMAGES), runtime.answers(IMAGES[[1, -1]])
        np.testing.assert_array_equal(runtime.predict(YEAR, IMAGES), found[YEAR])
        assert runtime.predict_all([])[OUTPUTS[4]].shape == (0, 1)
    assert sorted(found) == sorted(OUTPUTS)
    check(found, wanted, quantize)
    rows = dvn.predict(tmp_path, IMAGES[[1, -1]])
    for at, (name, key) in enumerate({TINTS: "labels", YEAR: "value", RED: "label"}.items()):
        assert [{"path": None} | row for row in answers[name]] == rows[at::3]
        own, unrelated = answers[name]
        assert own[key] is not None and own["unknown"] < 0.5
        assert unrelated[key] is None and unrelated["unknown"] > 0.9
    scored = dvn.evaluate(
        tmp_path, {YEAR: dvn.load_data((stripes(20), np.arange(20)), target="number")}
    )
    assert scored[-1]["turned_away"] > scored[-1]["examples"] / 2


@pytest.fixture(scope="module")
def micro(run, data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("micro")
    return folder, export(run, folder, "micro", data, "int8")[0]


@pytest.mark.skipif(micro_engine.VARIABLE not in os.environ, reason="run `make micro`")
def test_tflite_micro_and_an_npu_run_every_answer(micro, run, net, data, wanted):
    (folder, row), found = micro, {}
    outputs, used = micro_engine.run_micro(row["path"], IMAGES, len(OUTPUTS), row["ram_bytes"])
    for details, values in zip(Interpreter(row["path"]).get_output_details(), outputs, strict=True):
        scale, zero_point = details["quantization"]
        found[details["name"]] = scale * (values - float(zero_point))
    assert list(found) == OUTPUTS
    found[YEAR] += metadata.read(folder / "all.tflite").levels[1].output_offset
    check(found, wanted, "int8")
    assert found[RED].max(axis=1).min() > 0
    assert micro_engine.compile_with_vela(row["path"]).cpu_operators == 0
    estimate = estimate_footprint(net.architecture, dict.fromkeys(data, 2))
    assert estimate == pytest.approx((row["bytes"], used), rel=0.1)
    check_scores(folder, run, data, 0.06)


def test_litert_squares_a_detectors_features_as_the_boards_kernels_do(micro):
    """A detector sums hundreds of squares, so one that rounds differently moves its threshold."""
    model = schema.ModelT.InitFromPackedBuf((micro[0] / "all.tflite").read_bytes())
    [graph], builder, found = model.subgraphs, flatbuffers.Builder(), []
    square, *_ = (op for op in graph.operators if len(op.inputs) == 2 > len(set(op.inputs)))
    graph.operators, graph.inputs, graph.outputs = [square], square.inputs[:1], square.outputs
    for at in (*graph.inputs, *graph.outputs):
        graph.tensors[at].shape, graph.tensors[at].shapeSignature = [256], None
    model.signatureDefs = None
    builder.Finish(model.Pack(builder), b"TFL3")
    for kernels in (OpResolverType.AUTO, OpResolverType.BUILTIN_REF):
        content = bytes(builder.Output())
        engine = Interpreter(model_content=content, experimental_op_resolver_type=kernels)
        engine.allocate_tensors()
        engine.set_tensor(graph.inputs[0], np.arange(-128, 128, dtype=np.int8))
        engine.invoke()
        found.append(engine.get_tensor(graph.outputs[0]))
    assert found[0][[0, 128]].tolist() == [127, 0]
    np.testing.assert_array_equal(*found)


MAIN = r"""
#include <stdio.h>
#include "all.h"
int main(void) {
  const dvn_task *t = dvn_tasks;
  printf("%d %d %d ", t[0].unknown_output, t[1].unknown_output, t[2].unknown_output);
  printf("%f %f %f", t[0].offset, t[1].offset, t[2].offset);
  return t[0].target != DVN_TARGET_LABELS || t[1].target != DVN_TARGET_NUMBER ||
         t[2].target != DVN_TARGET_CLASS;
}
"""


@pytest.mark.skipif(not shutil.which("gcc"), reason="there is no gcc")
def test_the_c_files_say_how_to_read_each_output(micro, tmp_path):
    (tmp_path / "main.c").write_text(MAIN)
    sources = [tmp_path / "main.c", micro[0] / "all.c"]
    subprocess.run(["gcc", "-I", micro[0], *sources, "-o", tmp_path / "main"], check=True)
    printed = list(map(float, subprocess.check_output(tmp_path / "main").split()))
    assert printed == [3, 4, -1, 0, pytest.approx(2010, abs=3), 0]


def test_predict_chooses_among_exported_files(run, tmp_path):
    dvn.export_model(run, tmp_path, "onnx", task=RED)
    assert [dvn.predict(tmp_path, IMAGES[1], level=at)[0]["level"] for at in (None, 1)] == [2, 1]
    with pytest.raises(dvn.DvnError, match="level must be 1 or 2"):
        dvn.predict(tmp_path, IMAGES[1], level=3)
    with pytest.raises(dvn.DvnError, match="no budget or heat maps"):
        dvn.predict(tmp_path, IMAGES[1], budget="1MB")
    dvn.export_model(run, tmp_path, "onnx", task=RED, together=True)
    with pytest.raises(dvn.DvnError, match="give one file"):
        dvn.predict(tmp_path, IMAGES[1])


@pytest.mark.parametrize(("offset", "scale"), [(2010.5, 1), (3e7, 1e7), (0, 1e-5)])
@pytest.mark.parametrize("format", ["litert", "onnx"])
@pytest.mark.parametrize("quantize", ["float16", "int8"])
def test_a_number_keeps_its_precision_in_any_units(tmp_path, offset, scale, format, quantize):
    task = dvn.Task("a", 1, (8, 8, 3), target=TARGETS["number"](("a",), offset, scale))
    net, images = dvn.VirtualNetwork([task], toys.tiny(16), seed=0), pixels(task, 60)
    values = np.asarray(net(images, "a"))
    data = {"a": (images, values[:, 0])}
    [row] = dvn.export_model(net, tmp_path, format, level=2, quantize=quantize, data=data)
    assert np.abs(run_file(row["path"], images)["value"] - values).mean() < 0.1 * values.std()


def test_a_task_may_not_have_the_name_of_anothers_output(net, tmp_path):
    tasks = [
        dvn.Task(name, 2, (32, 32, 3), target="labels", detects_unknown=True)
        for name in ("a", "a_unknown")
    ]
    clashing = dvn.VirtualNetwork(tasks, net.architecture.backbone, shallow(2, (1,)))
    with pytest.raises(dvn.DvnError, match='"a_unknown", which is also the name of a task'):
        dvn.export_model(clashing, tmp_path, "onnx", together=True)
