import functools
import json
import shutil

import huggingface_hub
import numpy as np
import pytest
from safetensors.numpy import save_file

import dvn_tf as dvn
from dvn_tf.cli.main import dispatch
from dvn_tf.pretrained.timm import read_pretrained
from dvn_tf.storage import runs
from tests import timm_like, toys
from tests.network.dense import snapshot
from tests.training.test_resume import assert_same_run, stop

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_runs")]
TASKS = {"a": toys.shades(), "b": toys.shades(3)}


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    return timm_like.write(tmp_path_factory.mktemp("weights") / "tiny.safetensors")


def train(run, weights, names=TASKS, **options):
    loaded = {name: dvn.load_data(TASKS[name], image_size=16) for name in names}
    return dvn.train(loaded, run, pretrained=weights, **toys.QUICK | options)


@pytest.fixture(scope="module")
def trained(tmp_path_factory, weights):
    run = tmp_path_factory.mktemp("trained")
    train(run, weights)
    return run


def test_a_run_starts_from_the_weights_with_their_own_defaults(trained, weights):
    record = runs.read_record(trained)
    chosen = [record["settings"][key] for key in ("method", "recipe", "backbone")]
    assert chosen == ["narrowed", "fine_tune", "classic-18-0.0625"]
    assert dvn.load(trained).tasks[0].image_shape == (16, 16, 1)
    assert record["pretrained"]["source"] == str(weights)
    assert "tiny.safetensors" in (trained / "report.html").read_text()
    moved = snapshot(dvn.load(trained))["conv3_kernel_2_2"] - read_pretrained(weights).weights[3]
    assert 0 < np.abs(moved).max() < 0.01


def test_it_resumes_from_the_same_weights_wherever_they_lie(weights, tmp_path):
    run, one_level = tmp_path / "run", functools.partial(train, names=["a"], units=1)
    stop(functools.partial(one_level, weights=weights), run, 3)
    with pytest.raises(dvn.DvnError, match="the pretrained weights"):
        one_level(run, timm_like.write(tmp_path / "other.safetensors", seed=1))
    with pytest.raises(dvn.DvnError, match="the pretrained weights"):
        one_level(run, None, backbone="classic-18-0.0625")
    one_level(run, shutil.copy(weights, tmp_path / "moved.safetensors"))
    one_level(tmp_path / "whole", weights)
    assert_same_run(run, tmp_path / "whole")


@pytest.mark.parametrize("keep", ["exact", "distill"])
def test_a_new_task_gets_the_pretrained_levels(trained, tmp_path, keep):
    rows = dvn.extend(trained, {"c": toys.shades(seed=1)}, tmp_path, keep=keep, **toys.QUICK)
    assert [row["units"] for row in rows] == [[1], [2]] * 3
    assert dvn.load(tmp_path).tasks[2].image_shape == (16, 16, 1)
    old, new = snapshot(dvn.load(trained)), snapshot(dvn.load(tmp_path))
    for level in (1, 2):
        np.testing.assert_allclose(
            new[f"norms3_{level}_scale"], old[f"norms2_{level}_scale"], atol=0.01
        )
    moved = max(np.abs(new[name] - old[name]).max() for name in old)
    assert moved == 0 if keep == "exact" else 0 < moved < 0.001


def test_the_command_takes_a_hugging_face_name(weights, tmp_path, monkeypatch, capsys):
    asked = []
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *a: asked.append(a) or weights)
    task = f"--task=a={toys.source(tmp_path / 'a.npz')}"
    flags = toys.flags(run_dir=tmp_path / "run", pretrained="timm/tiny", units=1, **toys.QUICK)
    assert dispatch(["train", task, "--json", *flags]) == 0
    assert asked == [("timm/tiny", "model.safetensors")]
    assert len(json.loads(capsys.readouterr().out)) == 1
    assert dvn.load(tmp_path / "run").tasks[0].image_shape == (128, 128, 1)


def test_mistakes_are_explained_before_anything_is_written(weights, tmp_path, monkeypatch):
    def offline(*arguments):
        raise ConnectionError

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    found = timm_like.tensors()
    save_file(found | {"layer1.0.se.fc1.weight": found["bn1.bias"]}, tmp_path / "other")
    save_file(found | {"bn1.bias": found["bn1.bias"] * np.nan}, tmp_path / "nan")
    save_file(found | {"bn1.running_var": -found["bn1.running_var"]}, tmp_path / "negative")
    (tmp_path / "cut").write_bytes(weights.read_bytes()[:-9])
    wide = dvn.Layout([[[1, 2]]] * 2, [1, 1])
    for source, options, message in [
        ("timm/absent", {}, 'could not get "timm/absent"'),
        ("weights/absent.safetensors", {}, "there is no"),
        ("", {}, "there is no"),
        (True, {}, "must be a name"),
        (tmp_path, {}, "not a readable safetensors file"),
        (tmp_path / "cut", {}, "not a readable safetensors file"),
        (tmp_path / "other", {}, "has other layers"),
        (tmp_path / "nan", {}, "damaged"),
        (tmp_path / "negative", {}, "damaged"),
        (weights, {"backbone": "wrn-8-1"}, "leave backbone out"),
        (weights, {"layout": wide}, "must sum to 1 or less"),
    ]:
        with pytest.raises(dvn.DvnError, match=message):
            train(tmp_path / "run", source, **options)
    assert not (tmp_path / "run").exists()
