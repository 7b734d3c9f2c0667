"""What users stored with any release must still open, and give what it gave then."""

import json
import shutil
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import dvn_tf as dvn
from dvn_tf.data import batches
from dvn_tf.storage import formats, runs
from dvn_tf.storage.digests import Digests
from dvn_tf.training import cluster
from tests import toys
from tests.stored import make

STORED = sorted(path.parent for path in Path(__file__).parent.glob("*/outputs.json"))


@pytest.fixture(params=STORED, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def assert_recorded(stored, name, model, tolerance=1e-5):
    recorded, found = json.loads((stored / "outputs.json").read_text())[name], make.outputs(model)
    assert found.keys() == recorded.keys()
    for key, expected in recorded.items():
        np.testing.assert_allclose(found[key], expected, atol=tolerance, err_msg=key)


@pytest.mark.parametrize("model", ["run", "run/model.keras", "bundle"])
def test_a_model_gives_its_recorded_outputs(stored, model):
    assert_recorded(stored, "run", stored / model)


@pytest.mark.parametrize("stored", STORED[1:], ids=lambda path: path.name)
@pytest.mark.parametrize("model", ["exits", "int8"])
def test_so_do_the_kinds_that_format_1_lacks(stored, model):
    assert_recorded(stored, model, stored / model, 1e-4)


@pytest.mark.parametrize("stored", STORED[2:], ids=lambda path: path.name)
def test_labels_and_a_number_do_so_too_and_their_export_knows_its_run(stored):
    recorded = json.loads((stored / "outputs.json").read_text())["answers"]
    np.testing.assert_allclose(make.answers_of(stored / "answers"), recorded, atol=1e-3)
    exported = dvn.evaluate(stored / "export", make.answers(), run=stored / "answers")
    own = dvn.evaluate(stored / "answers", make.answers())
    assert (exported[0]["f1"], exported[1]["mae"]) == pytest.approx(
        (own[0]["f1"], own[1]["mae"]), abs=1e-3
    )


@pytest.mark.parametrize("stored", STORED[2:], ids=lambda path: path.name)
def test_exemplars_still_let_a_class_be_added(stored, tmp_path):
    images, labels = toys.shades(3, count=60, seed=1, names=["dark", "middle", "light"])
    new = images[labels == "middle"], labels[labels == "middle"]
    rows = dvn.extend(stored / "exits", {"grey": new}, tmp_path / "run", add_classes=True)
    assert [(row["examples"], row["accuracy"]) for row in rows] == [(8 + 4, 1)] * 3


@pytest.mark.parametrize("stored", STORED[1:], ids=lambda path: path.name)
def test_a_tuned_level_keeps_its_record(stored, tmp_path):
    [row] = runs.read_record(stored / "exits").tuning
    assert (row.level, row.kept) == (3, True)
    page = dvn.write_report(stored / "exits", out=tmp_path / "report.html")
    assert "The tuned blocks were kept" in page.read_text()


def test_digests_keep_the_photos_that_were_tuned_on():
    first, second = (Digests.read(each / "exits" / runs.MODEL) for each in STORED[2:4])
    assert len(first.trained["grey"]) == len(second.trained["grey"]) == 32
    assert not first.tuned and len(second.tuned["grey"]) == 16


def test_keras_opens_the_model_too(stored):
    assert dvn.VirtualNetwork  # Using the class registers it with Keras.
    assert_recorded(stored, "run", keras.saving.load_model(stored / "run/model.keras"))


def test_training_on_would_not_wipe_its_statistics(stored):
    rates = dvn.load(stored / "run").get_layer("norms").rates
    assert rates[1, 1].numpy() <= 0.2


def test_a_run_is_reported_whole(stored):
    page = dvn.write_report(stored / "run").read_text()
    assert all(part in page for part in ("Old tasks", "Learning curves", "Confusion"))


def batches_of_version_1(data, batch_size, seed, first_step, **_):
    """The last two batches as that release drew them, so that the outputs can be compared."""
    ((name, task),), steps = data.items(), []
    order = np.random.default_rng([0, 1, seed]).permutation(len(task.train)).reshape(-1, batch_size)
    for step in (first_step, first_step + 1):
        rows, draws = order[step % len(order)], np.random.default_rng([1, step, seed])
        images = batches._augment(task.train.take(rows), draws.random((batch_size, 3)), task)
        steps.append({name: (images, task.train.labels[rows])})
    first, second = map(tf.data.Dataset.from_tensors, steps)
    return first.concatenate(second)


@pytest.mark.parametrize("name", make.STOPPED)
def test_a_checkpoint_continues_to_its_recorded_outputs(stored, caplog, monkeypatch, name):
    if json.loads((stored / name / "run.json").read_text())["format_version"] == 1:
        monkeypatch.setattr(cluster, "training_batches", batches_of_version_1)
    with caplog.at_level("INFO"):
        make.STOPPED[name](stored / name)
    assert "Continuing from step 6 of 8" in caplog.text
    assert_recorded(stored, name, stored / name, 1e-4)


def test_every_version_of_every_format_is_stored():
    def versions(folder):
        with np.load(max(folder.glob("stopped/checkpoints/*"))) as checkpoint:
            state = json.loads(checkpoint["state"].tobytes())
        config = json.loads(zipfile.Path(folder / "run/model.keras", "config.json").read_text())
        manifest = json.loads((folder / "bundle/manifest.json").read_text())
        record = json.loads((folder / "run/run.json").read_text())
        files = (config["config"], record, state, manifest)
        return [each["format_version"] for each in files]

    newest = [getattr(formats, f"{n}_FORMAT") for n in ("MODEL", "RUN", "CHECKPOINT", "BUNDLE")]
    found = [set(column) for column in zip(*map(versions, STORED), strict=True)]
    assert found == [set(range(1, version + 1)) for version in newest]
