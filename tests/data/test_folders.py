import io
import shutil
import tarfile
import zipfile

import pytest

from dvn_tf.data import load_data
from dvn_tf.data.readers import archives
from dvn_tf.errors import DvnError

PETS = dict.fromkeys(range(10), "cat") | dict.fromkeys(range(100, 110), "dog")


def test_nesting_links_scripts_and_junk(tmp_path, paint, seen, caplog):
    root = tmp_path / "set"
    paint(root / "cafe\u0301 noir/deep/er/1.jpg", 1)
    paint(root / "cafe\u0301 noir/no extension", 2)
    paint(root / "猫/3.png", 3)
    (root / "猫/more").symlink_to(paint(tmp_path / "elsewhere/4.png", 4).parent)
    (root / "猫/loop").symlink_to(root)
    (root / "itself").symlink_to(root)
    (root / "moved class").symlink_to("nowhere")
    for junk in (".ipynb_checkpoints/a.png", "__MACOSX/猫/b.png", "猫/._3.png", "猫/Thumbs.db"):
        paint(root / junk, 99)
    (root / "猫/notes.txt").write_text("notes")
    paint(root / "preview.png", 98)
    assert seen(load_data(root)) == {1: "café noir", 2: "café noir", 3: "猫", 4: "猫"}
    assert all(name in caplog.text for name in ("notes.txt", "preview.png", "moved class"))
    assert "Thumbs" not in caplog.text


@pytest.mark.parametrize("name", ["val", "Valid", "VALIDATION", "test"])
def test_parts_match_classes_by_name(tmp_path, paint, seen, name):
    paint(tmp_path / "Train/cat/1.png", 1)
    paint(tmp_path / "Train/dog/2.png", 2)
    paint(tmp_path / name / "dog/3.png", 3)
    data = load_data(tmp_path)
    assert (seen(data, "held_out"), data.split_made) == ({3: "dog"}, False)
    paint(tmp_path / name / "Cat/4.png", 4)
    with pytest.raises(DvnError, match='"Cat" in its held-out part only'):
        load_data(tmp_path)


def test_val_is_held_out_before_test(tmp_path, pets, paint, seen):
    (root := tmp_path / "set").mkdir()
    pets.rename(root / "train")
    paint(root / "val/cat/1.png", 50)
    paint(root / "test/cat/1.png", 60)
    assert seen(load_data(root), "held_out") == {50: "cat"}
    assert seen(load_data(root, held_out="test"), "held_out") == {60: "cat"}
    carved = load_data(f"{root},held_out=0.1")
    assert (seen(carved), len(carved.held_out), carved.split_made) == (PETS, 2, True)


def test_train_can_be_a_class(pets):
    (pets / "dog").rename(pets / "train")
    assert load_data(pets).classes == ("cat", "train")


def test_empty_lone_and_missing_classes(pets):
    (pets / "bird").mkdir()
    with pytest.raises(DvnError, match='"bird" is empty'):
        load_data(pets)
    with pytest.raises(DvnError, match="10 images and no subfolders"):
        load_data(pets / "cat")
    for name in ("bird", "dog"):
        shutil.rmtree(pets / name)
    with pytest.raises(DvnError, match='only one class, "cat"'):
        load_data(pets)
    assert len(load_data(pets, for_evaluation=True).held_out) == 10


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_is_its_folder(tmp_path, pets, kind):
    archive = shutil.make_archive(tmp_path / "packed", kind, tmp_path, "pets")
    assert load_data(archive).fingerprint == load_data(pets).fingerprint
    with open(archive, "r+b") as file:  # noqa: PTH123
        file.truncate(len(file.read()) - 30)
    with pytest.raises(DvnError, match="cannot unpack"):
        load_data(archive)


def test_links_inside_an_archive_work(tmp_path, pets):
    (pets / "dog/also.png").symlink_to("0.png")
    archive = shutil.make_archive(tmp_path / "packed", "gztar", pets)
    assert load_data(archive).fingerprint == load_data(pets).fingerprint


def test_an_archive_stays_in_its_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DVN_CACHE", str(tmp_path / "a/b/cache"))
    for number, name in enumerate(["../../../out", str(tmp_path / "out"), "x\\..\\..\\out"]):
        with zipfile.ZipFile(tmp_path / f"{number}.zip", "w") as archive:
            archive.writestr(name, "text")
    with tarfile.open(tmp_path / "3.tar", "w") as archive:
        link = tarfile.TarInfo("link")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
        archive.addfile(link)
        archive.addfile(tarfile.TarInfo("link/out"), io.BytesIO())
    for name in ("0.zip", "1.zip", "2.zip", "3.tar"):
        with pytest.raises(DvnError, match="must stay inside"):
            load_data(tmp_path / name)
    assert not list(tmp_path.rglob("out"))


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_has_a_size_limit(tmp_path, pets, monkeypatch, kind):
    monkeypatch.setattr(archives, "MAX_BYTES", 500)
    with pytest.raises(DvnError, match="may unpack to at most"):
        load_data(shutil.make_archive(tmp_path / "packed", kind, pets))


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("training_set", "test_set"),
        ("seg_train/seg_train", "seg_test/seg_test"),
        ("train_images", "Val Images"),
        ("train", "eval"),
    ],
)
def test_parts_under_the_names_of_downloads(tmp_path, paint, seen, train, test):
    for red, name in enumerate((f"{train}/cat", f"{train}/dog", f"{test}/cat", f"{test}/dog")):
        paint(tmp_path / name / "1.png", red)
    (tmp_path / "test").write_text("not CIFAR")
    data = load_data(tmp_path)
    assert seen(data, "train") == {0: "cat", 1: "dog"}
    assert seen(data, "held_out") == {2: "cat", 3: "dog"}


def test_folders_that_may_not_be_the_classes_are_refused(tmp_path, paint):
    for name in ("test tube/cat", "test tube/dog", "train station/cat", "train station/dog"):
        paint(tmp_path / name / "1.png", 1)
    (tmp_path / "labels.csv").write_text("path,label\n")
    with pytest.raises(DvnError, match=r'"cat", "dog" that those hold.*label=2'):
        load_data(tmp_path)
    for options in ({"label": 1}, {"labels_from": "folder"}):
        assert load_data(tmp_path, **options).classes == ("test tube", "train station")


def test_a_zip_that_lists_its_top_and_a_tar_that_ends_in_a_zip(pets, tmp_path, seen):
    packed = shutil.make_archive(tmp_path / "top", "zip", pets)
    with zipfile.ZipFile(packed, "a") as archive:
        archive.writestr("/", "")
    with zipfile.ZipFile(pets / "readme.docx", "w") as document:
        document.writestr("word/document.xml", "")
    assert seen(load_data(packed)) == PETS
    assert seen(load_data(shutil.make_archive(tmp_path / "plain", "tar", pets))) == PETS


def test_an_archives_files_go_by_its_name_and_outlast_a_cache_cleaner(pets, tmp_path, seen):
    (pets / "cat/bad.png").write_text("no image")
    packed = tmp_path / "pets.zip"
    shutil.make_archive(tmp_path / "pets", "zip", pets)
    with pytest.raises(DvnError, match=r"pets\.zip/cat/bad\.png"):
        load_data(packed)
    (archives.unpack(packed, lambda *_: None)[0] / "dog/1.png").unlink()
    data = load_data(packed, skip_unreadable=True)
    assert (seen(data), data.skipped) == (PETS, (f"{packed}/cat/bad.png",))
