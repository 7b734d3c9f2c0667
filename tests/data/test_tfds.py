from unittest import mock

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_datasets as tfds

from dvn_tf.data import load_data
from dvn_tf.errors import DvnError

X = np.random.default_rng(0).integers(0, 256, (6, 8, 8, 3), np.uint8)
Y = np.arange(6) % 2


@pytest.fixture(autouse=True)
def builder(monkeypatch):
    """Stands in for everything in tfds that could reach the network."""
    builder = mock.Mock(**{"is_prepared.return_value": False})
    builder.download_and_prepare.side_effect = ConnectionError("no route to host")
    monkeypatch.setattr(tfds, "builder", lambda *_, **__: builder)
    monkeypatch.setattr(tfds.core.DatasetInfo, "initialize_from_bucket", lambda _: None)


def test_a_local_data_set(tmp_path):
    examples = {"image": X, "label": Y, "coarse_label": 1 - Y}
    dataset = tf.data.Dataset.from_tensor_slices(examples)
    features = {
        "image": tfds.features.Image(shape=(8, 8, 3)),
        "label": tfds.features.ClassLabel(names=["rose", "bee"]),
        "coarse_label": tfds.features.ClassLabel(names=["insects", "flowers"]),
    }
    tfds.dataset_builders.store_as_tfds_dataset(
        "garden",
        "1.0.0",
        tfds.features.FeaturesDict(features),
        {"train": dataset.take(4), "test": dataset.skip(4).take(2)},
        data_dir=tmp_path,
        download_config=tfds.download.DownloadConfig(try_download_gcs=False),
        disable_shuffling=True,
    )
    data = load_data(f"tfds:garden,data_dir={tmp_path}")
    assert (data.classes, data.train.labels.tolist()) == (("rose", "bee"), [0, 1, 0, 1])
    np.testing.assert_array_equal(data.held_out.take([0, 1]), X[4:])
    assert load_data(data.source).fingerprint == data.fingerprint
    coarse = load_data(f"tfds:garden:1.0.0,data_dir={tmp_path},label=coarse_label")
    assert (coarse.classes, coarse.held_out.labels.tolist()) == (("insects", "flowers"), [1, 0])
    with pytest.raises(DvnError, match=r'coarse_label.*got "colour"'):
        load_data(data.source, label="colour")
    next(tmp_path.rglob("*train.tfrecord*")).write_text("damaged")
    with pytest.raises(DvnError, match="cannot find, download or read tfds:garden"):
        load_data(data.source)


def test_a_failed_download_says_how_to_use_a_local_copy(tmp_path):
    with pytest.raises(DvnError, match=r"(?s)no route to host.*tfds:cifar10,data_dir=FOLDER"):
        load_data(f"tfds:cifar10,data_dir={tmp_path}")


class Meadow(tfds.core.GeneratorBasedBuilder):
    VERSION = tfds.core.Version("1.0.0")

    def _info(self):
        label = tfds.features.ClassLabel(names=["rose", "bee"])
        features = tfds.features.FeaturesDict({"image": tfds.features.Image(), "label": label})
        return tfds.core.DatasetInfo(builder=self, features=features, disable_shuffling=True)

    def _split_generators(self, _):
        return {
            "train": self._generate_examples(range(4)),
            "test": self._generate_examples(range(4, 6)),
        }

    def _generate_examples(self, rows):
        return ((row, {"image": X[row], "label": Y[row]}) for row in rows)


def test_array_records_and_the_folder_of_another_data_set(tmp_path):
    pytest.importorskip("array_record", reason="ArrayRecord is for Linux only")
    meadow = Meadow(data_dir=tmp_path, file_format="array_record")
    meadow.download_and_prepare(
        download_config=tfds.download.DownloadConfig(try_download_gcs=False)
    )
    for name, folder in [("meadow", tmp_path), ("meadow:1.*.*", meadow.data_dir)]:
        data = load_data(f"tfds:{name},data_dir={folder}")
        assert data.train.labels.tolist() == [0, 1, 0, 1]
        np.testing.assert_array_equal(data.held_out.take([0, 1]), X[4:])
    for name in ("cifar10", "meadow:2.0.0", "meadow/large"):
        with pytest.raises(DvnError, match=r"holds tfds:meadow:1\.0\.0"):
            load_data(f"tfds:{name},data_dir={meadow.data_dir}")
