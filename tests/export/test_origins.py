"""An export knows its model, so that files of two models are never mixed, or lost in silence."""

import json
import logging
import zipfile

import numpy as np
import onnx
import pytest

import dvn_tf as dvn
from tests import toys
from tests.export.networks import write_run
from tests.export.test_placing import contents

IMAGES, LABELS = toys.shades(count=40, names=["dark", "light"])
DATA = {"a": (IMAGES, LABELS)}


def model(seed, units=2, name="a", classes=("dark", "light")):
    task = dvn.Task(name, classes, IMAGES.shape[1:])
    return dvn.VirtualNetwork([task], toys.tiny(), dvn.Layout.paper(1, units), seed=seed)


def test_a_level_of_an_earlier_model_does_not_survive(tmp_path, caplog):
    dvn.export_model(model(0, units=3), tmp_path, "onnx")
    (tmp_path / "a/level-3.mine.onnx").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(dvn.DvnError, match=r"level-3.onnx is of another model.*--replace"):
        dvn.export_model(model(1), tmp_path, "onnx")
    assert contents(tmp_path) == before
    with caplog.at_level(logging.INFO):
        dvn.export_model(model(1), tmp_path, "onnx", replace=True)
    assert 'Deleted the earlier export "a/level-3.onnx"' in caplog.text
    left = {path.name for path in (tmp_path / "a").iterdir()}
    assert left == {"labels.txt", "level-1.onnx", "level-2.onnx", "level-3.mine.onnx"}


def test_one_model_may_fill_a_folder_in_several_goes(tmp_path, caplog):
    with caplog.at_level(logging.INFO):
        for options in ({"level": 1}, {"level": 2}, {"together": True}, {}):
            dvn.export_model(model(0), tmp_path, "onnx", **options)
        dvn.export_model(model(0), tmp_path, "bundle")
        dvn.export_model(model(1, name="b"), tmp_path, "onnx")
    assert "another model" not in caplog.text
    assert len(list(tmp_path.rglob("*.onnx"))) == 5
    with pytest.raises(dvn.DvnError, match=r"all\.onnx holds .a., which this model lacks"):
        dvn.export_model(model(1, name="b"), tmp_path, "onnx", together=True)


def test_a_retrained_model_replaces_its_files_and_says_so(tmp_path, caplog):
    dvn.export_model(model(0), tmp_path, "onnx")
    with caplog.at_level(logging.INFO):
        dvn.export_model(model(1), tmp_path, "onnx")
    assert 'Replaced another model\'s "a/level-1.onnx"' in caplog.text
    dvn.export_model(model(2, classes=["x", "y"]), tmp_path, "onnx", replace=True)
    assert (tmp_path / "a/labels.txt").read_text() == "x\ny\n"


@pytest.mark.parametrize("options", [{"format": "bundle"}, {"format": "onnx", "together": True}])
def test_int8_and_float32_do_not_overwrite_one_another(tmp_path, options):
    dvn.export_model(model(0), tmp_path, **options)
    with pytest.raises(dvn.DvnError, match=r"is float32 .*would become int8"):
        dvn.export_model(model(0), tmp_path, quantize="int8", data=DATA, **options)
    dvn.export_model(model(0), tmp_path, quantize="int8", data=DATA, replace=True, **options)
    with pytest.raises(dvn.DvnError, match=r"is int8 .*would become float32"):
        dvn.export_model(model(0), tmp_path, **options)


@pytest.mark.parametrize("format", ["saved_model", "keras", "litert", "onnx", "bundle"])
def test_evaluate_refuses_the_run_of_another_model(tmp_path, format):
    own, other = (write_run(tmp_path / str(seed), model(seed), {}) for seed in (0, 1))
    dvn.export_model(own, tmp_path / "out", format, level=1)
    assert [row["level"] for row in dvn.evaluate(tmp_path / "out", DATA, run=own)] == [1]
    with pytest.raises(dvn.DvnError, match=r"did not come from .* another model"):
        dvn.evaluate(tmp_path / "out", DATA, run=other)


def test_a_file_that_was_renamed_and_moved_still_knows_its_task(tmp_path):
    dvn.export_model(model(0), tmp_path / "out", "keras", level=2)
    wanted = dvn.evaluate(tmp_path / "out", DATA)[0]
    alone = (tmp_path / "out/a/level-2.keras").rename(tmp_path / "mine.keras")
    assert dvn.evaluate(alone, DATA) == [wanted | {"file": str(alone)}]
    record = json.loads(zipfile.Path(alone, "dvn.json").read_text())
    assert record["levels"][0]["labels"] == ["dark", "light"]


def test_a_file_without_a_record_is_scored_by_its_labels_and_is_not_trusted(tmp_path, caplog):
    run, out = write_run(tmp_path / "run", model(0), {}), tmp_path / "out"
    for options in ({"level": 2}, {"together": True}):
        dvn.export_model(run, out, "onnx", **options)
    for path in out.rglob("*.onnx"):
        bare = onnx.load(path)
        del bare.metadata_props[:]
        onnx.save(bare, path)
    rows = dvn.evaluate(out, DATA, run=run)
    assert np.unique([row["accuracy"] for row in rows]).size == 1 < len(rows)
    assert "does not say which model" in caplog.text
    with pytest.raises(dvn.DvnError, match="does not say its model"):
        dvn.export_model(run, out, "keras")
    with pytest.raises(dvn.DvnError, match="did not come from"):
        dvn.evaluate(out, DATA, run=write_run(tmp_path / "short", model(0, units=1), {}))
