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
CONFIG = {"architecture": "resnet18", "pretrained_cfg": {"mean": [0.5] * 3, "std": [0.5] * 3}}


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    return timm_like.write(tmp_path_factory.mktemp("weights") / "tiny.safetensors")


def train(run, weights, names=TASKS, **options):
    loaded = {name: dvn.load_data(TASKS[name], image_size=16) for name in names}
    return dvn.train(loaded, run, pretrained=weights, **toys.QUICK | {"method": "dvn"} | options)


@pytest.fixture(scope="module")
def trained(tmp_path_factory, weights):
    run = tmp_path_factory.mktemp("trained")
    train(run, weights)
    return run


def test_the_papers_method_fine_tunes_the_weights(trained, weights):
    record = runs.read_record(trained)
    assert (record.settings.recipe, record.settings.backbone) == ("fine_tune", "classic-18-0.0625")
    assert dvn.load(trained).tasks[0].image_shape == (16, 16, 1)
    assert record.pretrained.source == str(weights)
    assert "tiny.safetensors" in (trained / "report.html").read_text()
    (kernel,) = read_pretrained(weights).named("classic-18-0.0625").weights[3]
    moved = snapshot(dvn.load(trained))["conv3_kernel_2_2"] - kernel[:, :, 2:, 2:]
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


def test_the_command_takes_a_hugging_face_name(tmp_path, monkeypatch, capsys):
    hub = tmp_path / "hub"
    hub.mkdir()
    timm_like.write(hub / "model.safetensors")
    (hub / "config.json").write_text(json.dumps(CONFIG))
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda name, file, **_: hub / file)
    task = f"--task=a={toys.source(tmp_path / 'a.npz')}"
    flags = toys.flags(run_dir=tmp_path / "run", pretrained="timm/tiny", image_size=16)
    assert dispatch(["train", task, "--json", *flags]) == 0
    assert [row["units"] for row in json.loads(capsys.readouterr().out)] == [[1], [1, 2], [1, 2, 3]]
    assert runs.read_record(tmp_path / "run").settings.method == "exits"
    assert dvn.load(tmp_path / "run").architecture.backbone.pixel_mean == (127.5,) * 3


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"architecture": "resnetblur18"}, "names resnetblur18"),
        ({"architecture": "resnet34"}, "only be run as resnet18"),
        ({"model_args": {"act_layer": "silu"}}, "sets act_layer"),
    ],
)
def test_a_resnet_that_computes_otherwise_is_refused(tmp_path, change, named):
    timm_like.write(tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text(json.dumps(CONFIG | change))
    with pytest.raises(dvn.DvnError, match=named):
        read_pretrained(tmp_path)


def test_mistakes_are_explained_before_anything_is_written(weights, tmp_path, monkeypatch):
    def offline(*arguments, **options):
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
