"""The Keras DINOv2 against transformers' own outputs, and the reading of its files."""

import numpy as np
import pytest
from huggingface_hub import constants
from safetensors.numpy import load_file, save_file

import dvn_tf as dvn
from dvn_tf.pretrained.teacher import read_teacher
from tests.pretrained.dinov2_reference import STORED, image, write_seeded


def test_seeded_weights_give_what_transformers_computes(tmp_path):
    teacher = read_teacher(str(write_seeded(tmp_path)))
    np.testing.assert_allclose(teacher.features(image()), np.load(STORED)["seeded"], atol=1e-4)
    grey = image()[..., :1]
    np.testing.assert_array_equal(teacher.features(grey), teacher.features(grey.repeat(3, axis=3)))


@pytest.mark.slow
def test_the_published_weights_give_what_transformers_computes():
    try:
        teacher = read_teacher("dinov2-small")
    except dvn.DvnError as error:
        if "could not get" not in str(error):
            raise
        pytest.skip(f"the weights cannot be downloaded: {error}")
    np.testing.assert_allclose(teacher.features(image()), np.load(STORED)["published"], atol=1e-3)


def test_offline_a_missing_teacher_names_its_files_and_where_to_put_them(tmp_path, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dvn.DvnError, match=r"model\.safetensors and config\.json") as raised:
        read_teacher("dinov2-small")
    assert f"{tmp_path / 'dinov2-small'}, and give that folder as --teacher" in str(raised.value)
    write_seeded(tmp_path / "dinov2-small")
    assert read_teacher("dinov2-small").width == 256


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"num_attention_heads": 4}, "num_attention_heads must be 2"),
        ({"hidden_act": "relu"}, "hidden_act must be gelu"),
        ({"num_hidden_layers": 2}, "has other layers"),
        ({"hidden_size": None}, "not DINOv2's"),
    ],
)
def test_a_model_that_computes_otherwise_is_refused(tmp_path, config, message):
    with pytest.raises(dvn.DvnError, match=message):
        read_teacher(str(write_seeded(tmp_path, **config)))


def test_missing_and_damaged_weights_are_refused(tmp_path):
    with pytest.raises(dvn.DvnError, match="teacher must be dinov2-small, none, or a folder"):
        read_teacher(str(tmp_path))
    path = write_seeded(tmp_path) / "model.safetensors"
    save_file(load_file(path) | {"layernorm.bias": np.full(128, np.nan, np.float32)}, path)
    with pytest.raises(dvn.DvnError, match=r"layernorm\.bias holds impossible values"):
        read_teacher(str(tmp_path))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(dvn.DvnError, match="not a readable safetensors file"):
        read_teacher(str(tmp_path))
