"""Which of a folder's images count: masks, a project's pictures, filters and the depth."""

import shutil

import numpy as np
import pytest
from PIL import Image

from dvn_tf.data import load_data
from dvn_tf.errors import DvnError

CLASSES = ("cat", "dog")


def picture(kind, seed):
    random = np.random.default_rng(seed)
    pixels = np.zeros((32, 40), np.uint8)
    pixels[4 : 14 + seed % 12, 8:30] = 255
    return {
        "photo": random.integers(0, 256, (32, 40, 3), np.uint8),
        "x-ray": random.integers(0, 256, (32, 40), np.uint8),
        "mask": pixels,
        "empty mask": pixels * 0,
        "numbered mask": (pixels // 255).astype(np.uint16),
        "red mask": np.dstack([pixels // 2, pixels * 0, pixels * 0]),
        "small mask": pixels[::2, ::2],
        "sketch": 255 - 255 * np.eye(32, 40, seed % 8, np.uint8),
    }[kind]


@pytest.fixture
def build(tmp_path):
    """Writes {pattern: kind} for each class {c} and image {i}; {n} counts all eight images."""

    def write(layout):
        for at, (pattern, kind) in enumerate(layout.items()):
            for n in range(8):
                path = tmp_path / "set" / pattern.format(c=CLASSES[n // 4], i=n % 4, n=n, h=n % 2)
                path.parent.mkdir(parents=True, exist_ok=True)
                if kind == "text":
                    path.write_text("![](shown/a.jpg)")
                else:
                    Image.fromarray(picture(kind, 8 * at + n)).save(path)
        return tmp_path / "set"

    return write


def used(source, root, **options):
    """{path below the root: class} of the images that are read."""
    data = load_data(source, **options)
    return {
        name.removeprefix(f"{root}/"): data.classes[label]
        for split in (data.train, data.held_out)
        for name, label in zip(split.names, split.labels, strict=True)
    }


def expected(*patterns):
    return {
        pattern.format(c=CLASSES[n // 4], i=n % 4, n=n, h=n % 2): CLASSES[n // 4]
        for pattern in patterns
        for n in range(8)
    }


@pytest.mark.parametrize(
    ("photos", "photo_kind", "masks", "mask_kind"),
    [
        ("{c}/{i}.jpg", "photo", "{c}/{i}.png", "mask"),
        ("{c}/{i}.tif", "x-ray", "{c}/{i}.png", "numbered mask"),
        ("{c}/{c} ({i}).png", "x-ray", "{c}/{c} ({i})_mask_1.png", "empty mask"),
        ("{c}/Part{i}.jpg", "photo", "{c}/Part{i}_label.bmp", "mask"),
        ("{c}/{i}.png", "photo", "{c}/{i}-m.png", "red mask"),
        ("{c}/{i}_training.tif", "photo", "{c}/{i}_manual.gif", "mask"),
        ("{c}/img_{i}.jpg", "photo", "{c}/mask_{i}.jpg", "mask"),
        ("{c}/{i}.jpg", "photo", "{c}/{i}_depth.png", "x-ray"),
        ("{c}/images/{i}.png", "x-ray", "{c}/masks/{i}.png", "small mask"),
        ("{c}/{c}/{i}.png", "photo", "{c}/{c} GT/{i}.png", "mask"),
        ("{c}/rgb/{i}.jpg", "photo", "{c}/binary/{i}.jpg", "mask"),
        ("{c}/{i}.jpg", "photo", "{c}_masks/{i}.png", "mask"),
        ("{c}/{n}.jpg", "photo", "ground_truth/{n}_mask.png", "mask"),
        ("{c}/{n}.jpg", "photo", "regions/{n}.png", "mask"),
        ("{c}/{i}.jpg", "photo", "masks/{c}/{i}.png", "mask"),
        ("raw/{c}/{n}.jpg", "photo", "regions/{c}/{n}.png", "mask"),
    ],
)
def test_masks_are_left_out(build, photos, photo_kind, masks, mask_kind):
    root = build({photos: photo_kind, masks: mask_kind})
    assert used(root, root) == expected(photos)


@pytest.mark.parametrize(
    "layout",
    [
        {"{c}/{i}.jpg": "photo", "{c}/{i}.png": "photo"},
        {"{c}/{i}.jpg": "photo", "{c}/{i}_label.jpg": "photo"},
        {"{c}/{i}.png": "mask", "{c}/{i}_b.png": "mask"},
        {"{c}/{i}.jpg": "photo", "{c}/{i}.png": "small mask"},
        {"{c}/day1/{i}.jpg": "photo", "{c}/day2/{i}.png": "sketch"},
    ],
)
def test_images_that_only_resemble_masks_are_kept(build, layout):
    root = build(layout)
    assert used(root, root) == expected(*layout)


@pytest.mark.parametrize(("name", "kind"), [("mask", "photo"), ("blank", "empty mask")])
def test_a_class_may_be_named_or_look_like_masks(build, name, kind):
    root = build({"{c}/{i}.png": "photo", f"{name}/{{i}}.png": kind})
    assert set(load_data(root).classes) == {*CLASSES, name}


def test_a_photo_with_a_masks_name_needs_a_decision(build):
    root = build({"{c}/{i}.jpg": "photo", "{c}/{i}_mask.jpg": "photo"})
    with pytest.raises(DvnError, match=r"named like a mask.*exclude="):
        load_data(root)
    assert used(root, root, exclude="*_mask.*") == expected("{c}/{i}.jpg")
    assert used(root, root, include="*") == expected("{c}/{i}.jpg", "{c}/{i}_mask.jpg")


def test_a_mask_whose_photo_is_gone_is_left_out_too(build):
    root = build({"{c}/{i}.jpg": "photo", "{c}/{i}.png": "mask"})
    (root / "cat/2.jpg").unlink()
    assert used(root, root).keys() == expected("{c}/{i}.jpg").keys() - {"cat/2.jpg"}


@pytest.mark.parametrize(
    "name",
    ["_unlabeled", "Unlabelled images", "[unsorted]", "to_label", "not-labeled", "00_unlabeled"],
)
def test_unlabelled_folders_are_no_classes(build, name):
    root = build({"{c}/{i}.jpg": "photo", f"{name}/{{n}}.jpg": "photo"})
    assert used(root, root) == expected("{c}/{i}.jpg")
    assert name in load_data(root, labels_from="folder").classes


@pytest.mark.parametrize(
    ("photos", "others"),
    [
        (["x/train/{c}/{i}.jpg", "x/test/{c}/{i}.jpg"], ["sample_images/natural/{i}.jpg"]),
        (["dataset/{c}/{i}.jpg"], ["README.md", "images/{i}.jpg", "poster/a.jpg"]),
        (["dataset/{c}/{i}.jpg"], ["sample_images/{h}/a.jpg"]),
        (["{c}/{i}.jpg"], ["train.py", "docs/a.jpg", "results/{h}.jpg"]),
        (["{c}/{i}.jpg"], ["README.md", "shown/a.jpg"]),
        (["flowers/{c}/{i}.jpg"], ["LICENSE", "assets/{h}.jpg", "src/a.py"]),
    ],
)
def test_a_repositorys_own_pictures_are_left_out(build, photos, others):
    kinds = {name: "photo" if name.endswith(".jpg") else "text" for name in photos + others}
    root = build(kinds)
    assert used(root, root) == expected(*photos)


def test_a_repository_whose_names_tell_nothing_needs_a_decision(build):
    root = build({"zoo/{c}/{i}.jpg": "photo", "poster/{h}.jpg": "photo", "README.md": "text"})
    with pytest.raises(DvnError, match='give "zoo" as the source'):
        load_data(root)


def test_classes_may_be_named_like_a_data_set(build):
    root = build({"{c}_data/day{h}/{i}.jpg": "photo", "README.md": "text"})
    assert load_data(root).classes == ("cat_data", "dog_data")


def test_a_class_of_screenshots_stays_beside_a_readme(build):
    root = build({"{c}/{i}.jpg": "photo", "screenshots/{i}.jpg": "photo", "README.md": "text"})
    assert load_data(root).classes == (*CLASSES, "screenshots")


@pytest.mark.parametrize(
    "option", ["include=*.JPG", "exclude=*.png", "exclude=old+*/b?.png", "include=**/a*"]
)
@pytest.mark.parametrize("kind", ["folder", "zip", "table", "table in folder"])
def test_filters_apply_to_every_source_of_files(build, tmp_path, kind, option):
    patterns = ["{c}/a{i}.jpg", "{c}/b{i}.png", "old/c{n}.png"]
    source = root = build(dict.fromkeys(patterns, "photo"))
    if kind == "zip":
        source = root = shutil.make_archive(tmp_path / "packed", "zip", root)
    elif kind != "folder":
        rows = [f"{path[4:]},{label}" for path, label in expected(*patterns).items()]
        (root / "t.csv").write_text("\n".join(["path,label", *rows]))
        source = root / "t.csv" if kind == "table" else f"{root},label=label"
    assert used(f"{source},{option}", root) == expected(patterns[0])
    assert 16 in load_data(f"{source},{option}").left_out.values()


def test_a_filter_that_does_nothing_or_everything_is_named(pets, caplog):
    with pytest.raises(DvnError, match=r'include=\*.gif must leave some.*"cat/0.png"'):
        load_data(pets, include="*.gif")
    load_data(pets, exclude="maks")
    assert "exclude=maks matches no file" in caplog.text
    with pytest.raises(DvnError, match="include= does not apply"):
        load_data((np.zeros((4, 8, 8), np.uint8), [0, 1, 0, 1]), include="*.png")


def test_class_folders_are_read_at_the_named_depth(build):
    patterns = ["train/place{h}/{c}/x/{n}.jpg", "test/place{h}/{c}/{n}.jpg"]
    root = build(dict.fromkeys(patterns, "photo"))
    with pytest.raises(DvnError, match="label=2 for the next level"):
        load_data(root)
    assert used(root, root, label=2) == expected(*patterns)
    assert len(load_data(root, label=2).held_out) == 8
    assert load_data(root, label=1).classes == ("place0", "place1")
    with pytest.raises(DvnError, match="from 1 to 3"):
        load_data(root, label=4)


def test_a_branch_that_ends_early_is_one_class(build, caplog):
    root = build({"pets/{c}/{i}.jpg": "photo", "wild/{i}.jpg": "photo"})
    assert load_data(root, label=2).classes == (*CLASSES, "wild")
    assert load_data(root).classes == ("pets", "wild") and "label=2" in caplog.text


def test_a_tables_id_means_the_photo_and_not_its_mask(build):
    root = build({"{n}.tif": "x-ray", "{n}.png": "mask"})
    rows = [f"{n},{label}" for n, label in expected("{n}").items()]
    (root / "t.csv").write_text("\n".join(["id,label", *rows]))
    assert used(root, root) == expected("{n}.tif")
