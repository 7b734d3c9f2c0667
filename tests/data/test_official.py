import gzip
import os
import pickle
import shutil

import numpy as np
import pytest

from dvn_tf.data import load_data
from dvn_tf.errors import DvnError

PIXELS = np.random.default_rng(0).integers(0, 256, (12, 32, 32, 3), np.uint8)
PLANES = PIXELS.transpose(0, 3, 1, 2).reshape(12, -1)
LABELS = np.arange(12, dtype=np.uint8) % 2
BATCHES = [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]


def check(data, pixels, classes, labels=LABELS):
    assert data.classes == classes
    np.testing.assert_array_equal(data.train.take(range(10)), pixels[:10])
    np.testing.assert_array_equal(data.held_out.take([0, 1]), pixels[10:])
    assert [*data.train.labels, *data.held_out.labels] == list(labels)


def test_cifar10_binary_unpacked_packed_and_cut_short(tmp_path):
    (folder := tmp_path / "cifar-10-batches-bin").mkdir()
    for name, records in zip(BATCHES, np.split(np.c_[LABELS, PLANES], 6), strict=True):
        records.tofile(folder / f"{name}.bin")
    (folder / "batches.meta.txt").write_text("ship\ncat\n\n")
    check(load_data(tmp_path), PIXELS, ("ship", "cat"))
    archive = shutil.make_archive(tmp_path / "packed", "gztar", tmp_path, folder.name)
    check(load_data(archive), PIXELS, ("ship", "cat"))
    (folder / "test_batch.bin").write_bytes(bytes(4000))
    with pytest.raises(DvnError, match=r"test_batch.bin.*cut short"):
        load_data(folder)


def test_cifar100_binary_has_two_labels(tmp_path):
    records = np.c_[1 - LABELS, LABELS, PLANES]
    records[:10].tofile(tmp_path / "train.bin")
    records[10:].tofile(tmp_path / "test.bin")
    (tmp_path / "fine_label_names.txt").write_text("rose\nbee\n")
    (tmp_path / "coarse_label_names.txt").write_text("insects\nflowers\n")
    check(load_data(tmp_path), PIXELS, ("rose", "bee"))
    check(load_data(tmp_path, label="coarse"), PIXELS, ("insects", "flowers"), 1 - LABELS)
    with pytest.raises(DvnError, match="fine or coarse"):
        load_data(tmp_path, label="medium")


@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_cifar10_python(tmp_path, protocol):
    for name, planes in zip(BATCHES, np.split(np.ascontiguousarray(PLANES), 6), strict=True):
        (tmp_path / name).write_bytes(pickle.dumps({b"data": planes, b"labels": [0, 1]}, protocol))
    (tmp_path / "batches.meta").write_bytes(pickle.dumps({b"label_names": [b"ship", b"cat"]}))
    check(load_data(tmp_path), PIXELS, ("ship", "cat"))


def test_cifar100_as_python_2_pickled_it(tmp_path):
    for name, planes in (("train", PLANES[:10]), ("test", PLANES[10:])):
        (tmp_path / name).write_bytes(
            b"\x80\x02}(U\x04datacnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\n"
            b"K\x00\x85U\x01b\x87R(K\x01K%cM\x00\x0c\x86cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R"
            b"(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb\x89T%b%btb"
            b"U\x0bfine_labels](%beu."
            % (
                len(planes),
                planes.size.to_bytes(4, "little"),
                planes.tobytes(),
                b"K\x00K\x01" * (len(planes) // 2),
            )
        )
    check(load_data(tmp_path), PIXELS, ("0", "1"))


def test_a_pickle_cannot_run_code(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "train").write_bytes(pickle.dumps({"data": MakesFolder()}))
    with pytest.raises(DvnError, match="mkdir, which is refused"):
        load_data(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_stl10(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (12, 96, 96, 3), np.uint8)
    for name, rows in (("train", slice(10)), ("test", slice(10, 12))):
        columns = [image[:, :, c].tobytes("F") for image in pixels[rows] for c in range(3)]
        (tmp_path / f"{name}_X.bin").write_bytes(b"".join(columns))
        (LABELS[rows] + 1).tofile(tmp_path / f"{name}_y.bin")
    check(load_data(tmp_path, classes="0-1"), pixels, ("airplane", "bird"))


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_idx(tmp_path, suffix):
    def write(name, array, cut=None):
        content = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
        content += array.tobytes()
        file = tmp_path / f"MNIST/raw/{name}-idx{array.ndim}-ubyte{suffix}"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes((gzip.compress(content) if suffix else content)[:cut])

    for name, rows in (("train", slice(10)), ("t10k", slice(10, 12))):
        write(f"{name}-images", PIXELS[rows, :28, :20, 0])
        write(f"{name}-labels", LABELS[rows] * 7)
    check(load_data(tmp_path), PIXELS[:, :28, :20, :1], ("0", "7"))
    write("train-images", PIXELS[:10, :28, :20, 0], cut=-50)
    with pytest.raises(DvnError, match=r"train-images.*cut short"):
        load_data(tmp_path)


def test_tiny_imagenet(tmp_path, paint, seen):
    paint(tmp_path / "train/n01/images/n01_0.JPEG", 1)
    paint(tmp_path / "train/n02/images/n02_0.JPEG", 2, mode="L")
    paint(tmp_path / "val/images/val_0.JPEG", 3)
    paint(tmp_path / "test/images/test_0.JPEG", 4)
    (tmp_path / "train/n01/n01_boxes.txt").write_text("n01_0.JPEG\t0\t0\t1\t1\n")
    (tmp_path / "val/val_annotations.txt").write_text("val_0.JPEG\tn02\t0\t0\t1\t1\n")
    data = load_data(tmp_path)
    assert (seen(data, "train"), seen(data, "held_out")) == ({1: "n01", 2: "n02"}, {3: "n02"})


@pytest.mark.parametrize(
    ("source", "first", "classes", "train", "held_out", "side"),
    [
        ("cifar-10-batches-bin", "airplane", 10, 500, 100, 32),
        ("cifar-100-binary", "apple", 100, 50, 10, 32),
        ("cifar-100-binary,label=coarse", "aquatic_mammals", 20, 250, 50, 32),
        ("tiny-imagenet-200", "n01443537", 40, 25, 10, 64),
    ],
)
def test_real_samples(shared, source, first, classes, train, held_out, side):
    data = load_data(f"{shared}/{source}")
    assert (data.classes[0], data.image_shape) == (first, (side, side, 3))
    assert np.bincount(data.train.labels).tolist() == [train] * classes
    assert np.bincount(data.held_out.labels).tolist() == [held_out] * classes
