"""A task's preprocessing is stored, and every way to run the model uses it."""

import numpy as np
import pytest
from PIL import Image

import dvn_tf as dvn
from dvn_tf.runtime import Runtime
from dvn_tf.spec.backbones import parse_backbone
from dvn_tf.spec.progress import silent
from dvn_tf.training.sources import default_sizes
from tests.pretrained.timm_reference import write_seeded

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_runs")]


def write_photos(folder):
    """Wide 12-bit photos. Those of one class have a bright left end, which a crop would miss."""
    rng = np.random.default_rng(0)
    for number in range(30):
        pixels = rng.integers(500, 900, (20, 60), np.uint16)
        pixels[:, :8] += 3000 * (number % 2)
        (folder / "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / "ab"[number % 2] / f"{number}.png")
    return folder


def test_prediction_bundles_and_exports_see_what_training_saw(tmp_path):
    photos, run = write_photos(tmp_path / "photos"), tmp_path / "run"
    weights, layout = write_seeded(tmp_path / "weights"), dvn.Layout.by_depth(2, [1])
    tasks = {"whole": photos, "middle": f"{photos},resize=crop"}
    rows = dvn.train(tasks, run, pretrained=weights, layout=layout, image_size="24x16")
    net = dvn.load(run)
    assert net.tasks[0].image_shape == (16, 24, 3) and net.tasks[0].preprocessing.white == 4095
    assert rows[0]["accuracy"] == 1
    assert "resized to 24 × 16 pixels" in (run / "report.html").read_text()

    dark = photos / "a/0.png"  # By itself, it would pass for 10 bits.
    grey = Image.fromarray(np.uint8(np.rint(np.asarray(Image.open(dark)) * (255 / 4095))))
    by_hand = np.asarray(grey.convert("RGB").resize((24, 16), Image.Resampling.BILINEAR))
    wanted = net.tasks[0].target.activate(net.predict(by_hand[None], "whole"))
    dvn.export_model(run, tmp_path / "bundle", "bundle")
    with Runtime(tmp_path / "bundle") as runtime:
        runtime.activate()
        served = runtime.predict_all(dark)
    predicted = [list(row["probabilities"].values()) for row in dvn.predict(run, dark)]
    np.testing.assert_allclose(predicted[:1], wanted, atol=1e-4)
    np.testing.assert_allclose(np.vstack(list(served.values())), predicted, atol=1e-4)

    dvn.export_model(run, tmp_path / "onnx", "onnx")
    scored = {row["task"]: row["accuracy"] for row in dvn.evaluate(tmp_path / "onnx", run=run)}
    assert scored == {row["task"]: row["accuracy"] for row in rows}
    with pytest.raises(dvn.DvnError, match='"middle" has resize=crop'):
        dvn.export_model(run, tmp_path / "one", "onnx", together=True)


def test_the_input_takes_the_proportions_that_all_tasks_agree_on(tmp_path):
    wide, square = write_photos(tmp_path / "wide"), (np.zeros((4, 9, 9), np.uint8), [0, 1] * 2)
    backbone = parse_backbone("mobilenetv2")
    assert default_sizes({"a": wide, "b": wide}, backbone, silent, None)["b"] == (272, 96)
    assert default_sizes({"a": wide, "b": square}, backbone, silent, None)["a"] == (160, 160)
