import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from dvn_tf.data import load_data, neighbours
from dvn_tf.storage.digests import Digests


def scene(seed, size=(48, 48)):
    """A random texture around 0, with a deviation of 1."""
    texture = gaussian_filter(np.random.default_rng(seed).normal(size=size), 1.5)
    return texture / texture.std()


def photo(values, exposure=1.0):
    return ((120 + 30 * values) * exposure).clip(0, 255).astype(np.uint8)


def save(root, images):
    for name, image in images.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(root / name)
    return root


def rows(split):
    return np.array([int(name.split()[1]) for name in split.names])


def groups(data):
    images = data.train + data.held_out
    return images.groups[np.argsort(rows(images))]


VERSIONS = {
    "exposures": lambda n: [photo(scene(n), exposure) for exposure in (0.4, 0.7, 1, 1.3)],
    "a pan": lambda n: [photo(scene(n, (48, 80))[:, x : x + 48]) for x in range(24)],
    "mirrored": lambda n: [photo(scene(n)), photo(scene(n))[:, ::-1]],
    "one fixed camera": lambda n: [
        photo(scene(99) + 0.3 * scene(n) + 0.03 * scene([n, frame])) for frame in range(12)
    ],
}


@pytest.mark.parametrize("kind", VERSIONS)
def test_versions_of_one_scene_fall_on_one_side(kind):
    versions = [VERSIONS[kind](number) for number in range(20)]
    scenes = np.repeat(range(20), len(versions[0]))
    source = np.concatenate(versions), scenes % 2
    data = load_data(source)
    assert len(set(zip(scenes, groups(data), strict=True))) == len(set(groups(data))) == 20
    assert not set(scenes[rows(data.train)]) & set(scenes[rows(data.held_out)])
    assert len(data.held_out) == len(scenes) // 5
    assert (groups(load_data(source, image_size=8, seed=3)) == groups(data)).all()
    plain = load_data(source, group_by="none")
    assert set(scenes[rows(plain.train)]) & set(scenes[rows(plain.held_out)])
    assert plain.fingerprint == data.as_drawn().fingerprint


def test_the_search_by_blocks_finds_what_comparing_all_pairs_does(monkeypatch):
    order = np.random.default_rng(0).permutation(400)
    images = np.concatenate([VERSIONS["exposures"](number) for number in range(100)])
    source = images[order], order // 4 % 2
    wanted = groups(load_data(source))
    monkeypatch.setattr(neighbours, "_ALL_PAIRS", 0)
    monkeypatch.setattr(neighbours, "_BLOCK", 32)
    assert (groups(load_data(source)) == wanted).all() and len(set(wanted)) == 100


def test_look_alike_products_are_not_chained_but_a_second_photo_of_one_is_found(caplog):
    products = [scene(999) + 0.2 * scene(number) for number in range(100)]
    images = [*map(photo, products), photo(products[0], 0.8)]
    found = groups(load_data((images, np.arange(101) % 2)))
    assert np.flatnonzero(found >= 0).tolist() == [0, 100]
    assert "different objects of one kind" in caplog.text


def test_a_class_that_is_one_video_still_has_both_sides():
    frames = [photo(scene(n, (48, 120))[:, x : x + 48]) for n in (0, 1) for x in range(60)]
    data = load_data((frames, np.repeat([0, 1], 60)))
    assert set(data.train.labels) == set(data.held_out.labels) == {0, 1}
    assert np.count_nonzero(np.diff(np.isin(range(120), rows(data.held_out)))) <= 6


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("IMG_{0}_jpg.rf.{1:032x}.png", ""),
        ("{0}_aug_{1}.png", ""),
        ("clip{0}_frame_{1}.png", ""),
        ("clip{0}_mp4-{1}_jpg.rf.{1:032x}.png", ""),
        ("patient{0}/{1}.png", r",group_by=^\w/(patient\d{1,2})/"),
    ],
)
def test_names_group_images_that_look_different(tmp_path, name, options):
    images = {f"{'ab'[n // 20]}/{name.format(n // 4, n)}": photo(scene(n)) for n in range(40)}
    data = load_data(f"{save(tmp_path, images)}{options}")
    paths = [str(tmp_path / name) for name in images]
    held_out = [paths.index(name) // 4 for name in data.held_out.names]
    assert np.unique(held_out, return_counts=True)[1].tolist() == [4, 4]
    assert load_data(data.source).fingerprint == data.fingerprint


def test_names_that_a_whole_class_shares_group_nothing(tmp_path):
    images = {f"{c}/{c}_frame_{n}.png": photo(scene([n, ord(c)])) for c in "ab" for n in range(10)}
    data = load_data(save(tmp_path, images))
    assert data.train.groups.max() == data.held_out.groups.max() == -1


def test_near_copies_across_a_sources_own_parts_are_not_scored(tmp_path, caplog):
    images = {f"train/{'ab'[n % 2]}/{n}.png": photo(scene(n)) for n in range(10)}
    images["train/b/again.jpg"] = photo(scene(1), 0.7)
    images |= {"test/a/darker.jpg": photo(scene(0), 0.6), "test/b/new.png": photo(scene(50))}
    data = load_data(save(tmp_path, images))
    assert f'darker.jpg" goes with "{tmp_path}/train/a/0.png"' in caplog.text
    assert (len(data.train), (data.train.groups >= 0).sum()) == (11, 3)
    evaluated = load_data(tmp_path, for_evaluation=True)
    for split in (data.held_out, evaluated.held_out):
        assert split.seen_by(Digests({"task": data.train.digests})).tolist() == [True, False]
        assert not split.seen_by(Digests()).any()


@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_one_photo_in_two_classes_is_named_and_on_one_side(tmp_path, caplog, suffix):
    images = {f"{'ab'[n % 2]}/{n}.png": photo(scene(n)) for n in range(20)}
    save(tmp_path, images | {f"b/twin.{suffix}": images["a/0.png"]})
    for seed in range(4):
        names = load_data(tmp_path, seed=seed).train.names
        assert (f"{tmp_path}/a/0.png" in names) == (f"{tmp_path}/b/twin.{suffix}" in names)
    assert (
        "same photo in two classes, 1 time" in caplog.text and f'twin.{suffix}" (b)' in caplog.text
    )
