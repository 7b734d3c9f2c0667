"""Each backbone against timm's own outputs, and the ways to name its weights."""

import json
import logging

import huggingface_hub
import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf.pretrained import hub
from dvn_tf.pretrained.timm import read_pretrained
from dvn_tf.spec.mobile import FAMILIES
from tests.pretrained.timm_reference import ARCHITECTURES, PUBLISHED, image, stored, write_seeded

SMALL = "mobilenetv3_small_100"
SHORT = {
    "mobilenetv2_100": "mobilenetv2",
    SMALL: "mobilenetv3-small",
    "mobilenetv3_large_100": "mobilenetv3-large",
    "efficientnet_b0": "efficientnet-b0",
    "mobilenetv4_conv_small": "mobilenetv4-small",
    "efficientnet_lite0": "efficientnet-lite0",
    "resnet18": "timm/resnet18.a1_in1k",
}


def features(source, pixels=None):
    pixels = image() if pixels is None else pixels
    # A ResNet's last description has one block, and gives what timm's own pooling does.
    blocks = max(step.block for step in read_pretrained(source).backbones[-1].steps)
    layout = dvn.Layout([[[1]]], spans=[(0, blocks)] if blocks else ())
    net = dvn.VirtualNetwork([dvn.Task("a", 2, pixels.shape[1:])], layout=layout, pretrained=source)
    return net.features(pixels).numpy()


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-4 * np.abs(theirs).max())
    assert np.median(np.abs(ours - theirs)) < 1e-4 * np.median(np.abs(theirs)) + 1e-9


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_with_seeded_weights_it_computes_what_timm_does(tmp_path, architecture):
    assert_same(features(write_seeded(tmp_path, architecture)), stored()[f"{architecture} seeded"])


@pytest.mark.slow
@pytest.mark.parametrize("architecture", PUBLISHED)
def test_and_with_the_published_ones(architecture):
    try:
        huggingface_hub.hf_hub_download(
            f"timm/{architecture}.{PUBLISHED[architecture]}", "model.safetensors"
        )
    except Exception as error:
        pytest.skip(f"the weights cannot be downloaded: {error!r}")
    assert_same(features(SHORT[architecture]), stored()[f"{architecture} published"])


def test_the_config_gives_the_mean_and_deviation(tmp_path):
    write_seeded(tmp_path, mean=[0, 0, 0], std=[1 / 255] * 3)
    pixels = (image() / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
    net = dvn.VirtualNetwork([dvn.Task("a", 2, pixels.shape[1:])], pretrained=tmp_path)
    net.save(tmp_path / "net.keras")
    assert_same(dvn.load(tmp_path / "net.keras").features(pixels), stored()[f"{SMALL} seeded"])


def test_a_config_that_is_missing_is_said_and_one_that_disagrees_is_refused(tmp_path, caplog):
    config = write_seeded(tmp_path) / "config.json"
    good = json.loads(config.read_text())
    for text, message in [
        (json.dumps(good | {"architecture": f"tf_{SMALL}"}), f"names tf_{SMALL}"),
        (json.dumps(good | {"pretrained_cfg": {"mean": [0] * 3, "std": [0] * 3}}), "std above 0"),
        ("{", "damaged"),
    ]:
        config.write_text(text)
        with pytest.raises(dvn.DvnError, match=message):
            read_pretrained(tmp_path)
    config.unlink()
    with caplog.at_level(logging.WARNING):
        assert read_pretrained(tmp_path / "model.safetensors").backbone.name == "mobilenetv3-small"
    assert "ImageNet's pixels" in caplog.text


def test_every_name_of_a_model_asks_for_the_same_files(tmp_path, monkeypatch):
    folder, asked = write_seeded(tmp_path / "hub"), set()
    monkeypatch.setattr(
        huggingface_hub,
        "hf_hub_download",
        lambda *a, revision: asked.add((*a, revision)) or folder / a[1],
    )
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mobilenetv3-small").mkdir()  # such as a run folder
    full = f"{SMALL}.lamb_in1k"
    for name in ("mobilenetv3-small", "MobileNetV3-small", SMALL, full, f"timm/{full}"):
        assert read_pretrained(name).backbone.name == "mobilenetv3-small"
    pinned = hub.REVISIONS[f"timm/{full}"]
    assert asked == {
        (f"timm/{full}", file, pinned) for file in ("model.safetensors", "config.json")
    }
    assert {f"timm/{family.timm_name}" for family in FAMILIES.values()} <= hub.REVISIONS.keys()


def test_offline_the_message_names_the_files_and_a_place_that_works(tmp_path, monkeypatch):
    def offline(*arguments, **options):
        raise ConnectionError

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dvn.DvnError, match=r"model\.safetensors and config\.json") as caught:
        read_pretrained("mobilenetv3-small")
    place = tmp_path / f"{SMALL}.lamb_in1k"
    assert str(place) in str(caught.value)
    assert read_pretrained(write_seeded(place)).backbone.name == "mobilenetv3-small"
