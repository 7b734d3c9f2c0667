"""Reading `unlabelled=`, and finding the labelled relatives of its photos."""

import numpy as np
import pytest
from PIL import Image

import dvn_tf as dvn
from dvn_tf.data.relatives import find_relatives
from dvn_tf.data.source import Source, parse_source
from dvn_tf.data.unlabelled import read_unlabelled
from dvn_tf.spec.progress import silent
from dvn_tf.storage.digests import Digests
from dvn_tf.training.teaching.candidates import choose_candidates, held_out_parts


def texture(seed):
    patches = np.random.default_rng(seed).integers(0, 200, (12, 12, 3), np.uint8)
    return np.asarray(Image.fromarray(patches).resize((48, 48), Image.Resampling.BICUBIC))


def save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)


@pytest.fixture
def source(tmp_path):
    """Photos 0 to 11 train, 12 to 15 validate, and 16 to 19 test."""
    for seed in range(20):
        part = "train" if seed < 12 else "val" if seed < 16 else "test"
        save(tmp_path / "set" / part / "ab"[seed % 2] / f"object{seed}.png", texture(seed))
    (tmp_path / "more").mkdir()
    return f"{tmp_path / 'set'},unlabelled={tmp_path / 'more'}"


def read(source, skip=False):
    data = dvn.load_data(source)
    return data, read_unlabelled(data, skip, silent)


def candidates(source):
    data, found = read(source)
    parts = held_out_parts({"a": data}, [], silent)
    return data, choose_candidates(found.images, data, parts, Digests(), silent)


def test_relatives_of_any_held_out_part_are_left_out_and_those_of_training_are_linked(
    source, tmp_path
):
    photos = {
        "copy of val.png": texture(12),
        "mirrored val.jpg": texture(13)[:, ::-1],
        "darker test.jpg": np.uint8(texture(16) * 0.6),
        "copy of train.png": texture(0),
        "deep/darker train.jpg": np.uint8(texture(3) * 0.6),
        "new.png": texture(50),
        "new again.png": texture(50),
    }
    for name, pixels in photos.items():
        save(tmp_path / "more" / name, pixels)
    data, chosen = candidates(source)
    assert (chosen.held_out, chosen.labelled, len(chosen.images)) == (3, 1, 2)
    assert chosen.images.names[0].endswith("darker train.jpg")
    assert data.train.names[chosen.relatives[0]].endswith("object3.png")
    assert chosen.relatives[1] == -1
    assert len(candidates(f"{source},group_by=none")[1].images) == 4


def test_group_by_and_a_video_s_name_also_make_relatives(source, tmp_path):
    (tmp_path / "set/val/a/object12.png").rename(tmp_path / "set/val/a/clip_frame_1.png")
    for seed, name in enumerate(["clip_frame_900", "object13 from behind", "object99"], 50):
        save(tmp_path / "more" / f"{name}.png", texture(seed))
    assert candidates(source)[1].held_out == 1
    assert candidates(f"{source},group_by=(object[0-9]+)")[1].held_out == 2


def test_look_alike_products_are_not_taken_for_copies():
    def products(seeds):
        images = np.uint8([0.85 * texture(0) + 0.15 * texture(seed) for seed in seeds])
        data = dvn.load_data((images, np.arange(len(images)) % 2), group_by="none")
        return data.train + data.held_out

    found = find_relatives(products(range(50, 70)), products(range(1, 41)), Source(), silent)
    assert (found == -1).all()


def test_a_video_gives_two_frames_a_second(source, tmp_path):
    pytest.importorskip("av")
    from tests.images.test_video import RATE, write_video

    video = write_video(tmp_path / "more" / "walk.mp4", count=3 * RATE)
    for location in (video, video.parent):
        data, found = read(f"{tmp_path / 'set'},unlabelled={location}")
        assert found.images.pixels.shape == (6, *data.image_shape)
        assert set(found.videos.values()) == {str(video)}
        assert found.images.names[2].endswith(f"walk_frame_{RATE:06}.jpg")


def test_mistakes_are_named(source, tmp_path):
    with pytest.raises(dvn.DvnError, match="found none in"):
        read(source)
    with pytest.raises(dvn.DvnError, match=r'a folder or a video; there is no ".*mores"'):
        read(f"{source}s")
    save(tmp_path / "more/good.png", texture(50))
    for name in ("bad.jpg", "bad.mp4"):
        (tmp_path / "more" / name).write_bytes(b"nothing")
    with pytest.raises(dvn.DvnError, match="has 2 unreadable"):
        read(source)
    assert len(read(source, skip=True)[1].images) == 1


def test_a_folder_among_the_classes_is_not_silently_a_class(source, tmp_path):
    train = tmp_path / "set/train"
    for seed in range(50, 55):
        save(train / "new" / f"{seed}.png", texture(seed))
    with pytest.raises(dvn.DvnError, match=r"also read as a class.* ,exclude=new/\*"):
        read(f"{train},unlabelled={train / 'new'}")
    data, found = read(f"{train},unlabelled={train / 'new'},exclude=new/*")
    assert (data.classes, len(found.images)) == (("a", "b"), 5)
    assert parse_source(data.source).unlabelled == str(train / "new")
