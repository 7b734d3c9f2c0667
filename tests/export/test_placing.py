import dataclasses
import errno
import sys
from pathlib import Path

import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf.export.converters import CONVERTERS
from dvn_tf.export.writing import export_model
from tests.export.networks import PETS, network


def contents(folder):
    return {p.relative_to(folder): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "tflite"}, "bundle or web; got 'tflite'"),
        ({"quantize": "int8"}, "needs --format=litert"),
        ({"format": "litert", "quantize": "int4"}, "got 'int4'"),
        ({"format": "bundle", "level": [1, 3]}, "level must be 1 or 2"),
        ({"format": "micro", "quantize": "float16"}, "always int8"),
        ({"format": "micro", "task": 1, "ram": "50%"}, "--ram must be a size"),
        ({"format": "micro", "task": 1, "ram": "lots"}, "got 'lots'"),
        ({"format": "litert", "ram": "1MB"}, "--ram bounds the arena"),
        ({"format": "litert", "batch_size": 0}, "batch_size must be from 1"),
        ({"format": "keras", "batch_size": 1}, "--batch_size needs"),
        ({"format": "keras", "together": True}, "--together needs --format=litert"),
        ({"format": "onnx", "together": True}, '"pets" takes 9 x 13 x 1, "signs" takes 8 x 8 x 3'),
        ({"format": "onnx", "together": True, "level": [1, 2]}, "one level of each"),
        ({"format": "onnx", "together": True, "level": 1, "budget": "1MB"}, "not both"),
        ({"format": "onnx", "together": True, "budget": "big"}, "got 'big'"),
        ({"format": "onnx", "together": True, "task": 1, "budget": "1kB"}, "the smallest file"),
        ({"format": "bundle", "budget": "1MB"}, "levels of --together"),
        ({"format": "bundle", "quantize": "int8"}, "--task=pets=SOURCE"),
        ({"task": "cats"}, "got 'cats'"),
        ({"level": 3}, "level must be 1 or 2"),
        ({"data": {"pets": "photos"}}, "only for calibration"),
    ],
)
def test_a_bad_request_writes_nothing(tmp_path, options, message):
    with pytest.raises(dvn.DvnError, match=message):
        export_model(network("paper"), tmp_path / "out", **options)
    assert not contents(tmp_path)


@pytest.mark.parametrize(
    ("format", "module", "extra"),
    [
        ("onnx", "onnx", "onnx"),
        ("litert", "ai_edge_litert.interpreter", "litert"),
        ("bundle", "onnxruntime", "onnx"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, format, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(dvn.DvnError, match=f'"{extra}" extra'):
        export_model(network("paper"), tmp_path, format)


def test_an_export_that_disagrees_leaves_nothing(tmp_path, monkeypatch):
    def write(held, path):
        model = held.net.extract(*held.pairs[0])
        if path.name == "level-2.keras":
            model.layers[-1].bias.assign_add(np.float32([0.1, 0, 0]))
        model.save(path)

    monkeypatch.setitem(CONVERTERS, "keras", dataclasses.replace(CONVERTERS["keras"], write=write))
    with pytest.raises(dvn.DvnError, match='"pets", level 2 does not agree'):
        export_model(network("paper"), tmp_path / "deep/out", "keras")
    assert not contents(tmp_path)


def test_weights_of_nan_are_not_exported(tmp_path):
    net = dvn.VirtualNetwork([PETS], "wrn-8-1", seed=0)
    net.get_layer("head").views(1, 2)[-1].assign(np.full(3, np.nan))
    with pytest.raises(dvn.DvnError, match="NaN"):
        export_model(net, tmp_path / "out", "bundle")
    assert not contents(tmp_path)


def test_a_failed_move_puts_the_earlier_export_back(tmp_path, monkeypatch):
    export_model(network("odd"), tmp_path, "bundle")
    before, rename = contents(tmp_path), Path.rename

    def failing(source, target):
        if source.parts[-2:] == ("new", "manifest.json"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises(dvn.DvnError, match="the disk is full"):
        export_model(network("paper"), tmp_path, "bundle")
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("format", "mine"),
    [
        ("keras", "pets"),
        ("keras", "pets/labels.txt"),
        ("keras", "pets/level-1.keras"),
        ("saved_model", "pets/level-1/1/notes.txt"),
        ("bundle", "manifest.json"),
        ("bundle", "weights.bin"),
    ],
)
def test_a_users_file_is_never_replaced(tmp_path, format, mine):
    (tmp_path / mine).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / mine).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(dvn.DvnError, match="is in the way"):
        export_model(network("paper"), tmp_path, format)
    assert contents(tmp_path) == before


def test_exporting_again_replaces_only_the_export(tmp_path):
    [first] = export_model(network("paper"), tmp_path, task="pets", level=1)
    graph = Path(first["path"], "saved_model.pb").read_bytes()
    (tmp_path / "pets/notes.txt").write_text("mine")
    export_model(network("odd"), tmp_path, task="pets", level=1)
    assert Path(first["path"], "saved_model.pb").read_bytes() != graph
    assert (tmp_path / "pets/notes.txt").read_text() == "mine"
    assert [path.name for path in tmp_path.iterdir()] == ["pets"]
