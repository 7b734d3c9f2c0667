import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from dvn_tf.data import demo_sources, load_data
from dvn_tf.data.demo import SAMPLE
from dvn_tf.errors import DvnError
from dvn_tf.images.inputs import batches


def numbered(counts):
    labels = np.repeat(list(counts), list(counts.values()))
    return np.arange(len(labels), dtype=np.uint8)[:, None, None].repeat(8, 1).repeat(8, 2), labels


def test_a_made_split_is_seeded_stratified_and_announced(seen, caplog):
    caplog.set_level("INFO")
    source = numbered({"a": 100, "b": 20, "c": 2, "d": 1})
    data = load_data(source)
    assert np.bincount(data.held_out.labels).tolist() == [20, 4, 1]
    assert len(seen(data)) == len(data.train) + len(data.held_out) == 123
    assert "Held out 25" in caplog.text and "imbalance" in caplog.text
    assert (
        load_data(source).fingerprint == data.fingerprint != load_data(source, seed=1).fingerprint
    )
    assert seen(load_data(source, classes="b+c"), "train").items() < seen(data, "train").items()


def test_limit_is_stratified_and_spares_the_held_out_part():
    source = numbered({"a": 150, "b": 50, "c": 2})
    data = load_data(source, limit=21)
    assert (np.bincount(data.train.labels).tolist(), len(data.held_out)) == ([15, 5, 1], 41)
    with pytest.raises(DvnError, match="each of the 3 classes; got 2"):
        load_data(source, limit=2)


@pytest.mark.parametrize(
    ("names", "option", "expected"),
    [
        ("a b c d", "1-2", "b c"),
        ("a b c d", "d+0", "a d"),
        ("a b c++ d", "a, c++", "a c++"),
        ("1 2 3 10", "2-10", "2 3 10"),
    ],
)
def test_classes_option(names, option, expected):
    source = numbered(dict.fromkeys(names.split(), 3))
    assert load_data(source, classes=option).classes == tuple(expected.split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (",flop=1", 'options are label, classes.*got "flop"'),
        (",flip=maybe", 'true or false; got "maybe"'),
        (",limit=0", 'limit must be.*got "0"'),
        (",held_out=10", "between 0 and 1"),
        (",held_out=test", "it has none"),
        (",classes=0-2", 'within 0-1.*got "0-2"'),
        (",label=coarse", "does not apply"),
        (",seed=1,seed=2", "twice"),
        (",image_size=99999", "1 to 1024"),
        (",image_size=3x4x5", "such as 224x112"),
        (",resize=fit", "stretch, crop or pad"),
        (",bits=32", "8 to 16"),
        (",group_by=(", "regular expression"),
        (",group_by=(patient)", '"cat/0.png".*matches none'),
        (",flip", "no such file.*name=value"),
    ],
)
def test_bad_options(pets, options, message):
    with pytest.raises(DvnError, match=message):
        load_data(f"{pets}{options}")


def test_source_reloads_the_same_data_from_anywhere(tmp_path, pets, monkeypatch, seen):
    pets.rename(tmp_path / "run,lr=3")
    monkeypatch.chdir(tmp_path)
    data = load_data("run,lr=3,flip=false,classes=cat,dog,seed=4", image_size=16, limit=6)
    monkeypatch.chdir("/")
    again = load_data(data.source)
    assert (again.fingerprint, again.source) == (data.fingerprint, data.source)
    assert (again.image_shape, len(again.train), again.flip) == ((16, 16, 3), 6, False)
    assert seen(load_data(data.source, for_evaluation=True)) == seen(data, "held_out")


def test_labels_follow_a_model_by_name(pets, seen):
    data = load_data(pets, classes=["dog", "bird", "cat"], for_evaluation=True)
    assert data.held_out.labels.tolist() == [2] * 10 + [0] * 10
    with pytest.raises(DvnError, match='unknown "dog"'):
        load_data(pets, classes=["cat", "wolf"])


@pytest.mark.parametrize("in_memory", [True, False])
def test_data_as_a_source(pets, seen, in_memory):
    data = load_data(numbered({"cat": 5, "dog": 5}) if in_memory else pets, crop=False)
    assert load_data(data) is load_data(data, classes=data.classes, image_size=8) is data
    assert not load_data(data, flip=False).flip
    other = load_data(data, image_shape=(4, 4, 3), classes=["dog", "cat"])
    assert (other.image_shape, other.classes, other.crop) == ((4, 4, 3), ("dog", "cat"), False)
    assert seen(other, "held_out") == seen(data, "held_out")


@pytest.mark.parametrize(
    ("sizes", "mode", "shape"),
    [
        ([(28, 28)] * 3, "L", (28, 28, 1)),
        ([(128, 40)] * 3, "RGB", (40, 128, 3)),
        ([(224, 224)] * 3, "RGB", (96, 96, 3)),
        ([(70, 90), (300, 80), (75, 75)], "RGB", (64, 64, 3)),
        ([(20, 21), (22, 23), (24, 25)], "L", (32, 32, 1)),
    ],
)
def test_default_size(tmp_path, paint, sizes, mode, shape):
    for name in "ab":
        for number, size in enumerate(sizes):
            paint(tmp_path / name / f"{number}.png", 0, size, mode)
    assert load_data(tmp_path).image_shape == shape


def test_training_and_prediction_see_the_same_pixels(tmp_path):
    (tmp_path / "a").mkdir()
    noise = np.random.default_rng(0).integers(0, 256, (150, 201, 3), np.uint8)
    Image.fromarray(noise).save(file := tmp_path / "a/photo.jpg")
    data = load_data(tmp_path, for_evaluation=True)
    spec = data.image_shape, data.preprocessing
    predicted = next(batches(file, [spec]))[spec]
    np.testing.assert_array_equal(data.held_out.take([0]), predicted)


def test_unreadable_files_stop_the_run_or_are_counted(pets, seen):
    (pets / "cat/3.png").write_text("damaged")
    (pets / "dog/gone.jpg").symlink_to("nowhere")
    for _ in ("cold", "warm"):
        with pytest.raises(DvnError, match="2 unreadable") as error:
            load_data(pets)
        assert "3.png" in str(error.value) and "gone.jpg" in str(error.value)
    data = load_data(pets, skip_unreadable=True)
    assert sorted(data.skipped) == [str(pets / "cat/3.png"), str(pets / "dog/gone.jpg")]
    assert seen(data) == {
        red: "cat" if red < 100 else "dog" for red in [*range(10), *range(100, 110)] if red != 3
    }
    assert load_data(data.source).fingerprint == data.fingerprint


def test_demo_sample():
    garments, accessories = map(load_data, demo_sources().values())
    assert garments.classes == ("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat", "Shirt")
    assert accessories.classes == ("Sandal", "Sneaker", "Bag", "Ankle boot")
    for data in (garments, accessories):
        assert (len(data.train), len(data.held_out), data.image_shape) == (3600, 1008, (28, 28, 1))
    assert sum(file.stat().st_size for file in SAMPLE.iterdir()) < 4_000_000
    assert "Zalando" in (SAMPLE / "LICENSE").read_text()


def test_loading_needs_no_tensorflow(pets):
    code = (
        "import sys, dvn_tf; dvn_tf.load_data(sys.argv[1]); sys.exit('tensorflow' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, pets], check=True, cwd=SAMPLE.parents[2])
