import io
import struct
import tarfile
import zipfile
import zlib

import pytest

from dvn_tf.data import load_data
from dvn_tf.errors import DvnError


class RawName(zipfile.ZipInfo):
    """A member as Windows writes it: its name is in a code page, and no flag says so."""

    def _encodeFilenameFlags(self):
        return self.filename.encode("cp437"), self.flag_bits


@pytest.fixture
def pack(tmp_path, paint):
    def write(names, encoding, table=None, unicode_field=False):
        with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
            for red, name in enumerate(names):
                raw = name.encode(encoding)
                member = RawName(raw.decode("cp437"))
                if unicode_field:
                    field = struct.pack("<BL", 1, zlib.crc32(raw)) + name.encode()
                    member.extra = struct.pack("<HH", 0x7075, len(field)) + field
                archive.writestr(member, paint(tmp_path / "one.png", red).read_bytes())
            if table:
                archive.writestr("labels.csv", table)
        return tmp_path / "set.zip"

    return write


def two_of_each(*classes):
    return [f"{name}/{number}.png" for name in classes for number in range(2)]


@pytest.mark.parametrize(
    ("encoding", "one", "other"),
    [
        ("gbk", "苹果", "香蕉"),
        ("big5", "蘋果", "香蕉"),
        ("cp932", "猫", "犬"),
        ("cp932", "表", "ソース"),  # Their second bytes are backslashes.
        ("cp949", "사과", "배"),
        ("cp866", "кот", "пёс"),
        ("cp852", "żółw", "koń"),
        ("cp850", "rød", "blå"),
    ],
)
def test_classes_in_a_code_page_need_its_name(pack, seen, encoding, one, other):
    archive = pack(two_of_each(one, other), encoding)
    with pytest.raises(DvnError, match="encoding=gbk"):
        load_data(archive)
    expected = {0: one, 1: one, 2: other, 3: other}
    assert seen(load_data(archive, encoding=encoding)) == expected
    assert seen(load_data(pack(two_of_each(one, other), encoding, unicode_field=True))) == expected


@pytest.mark.parametrize("encoding", ["cp437", "utf-8"])
def test_western_names_need_no_option(pack, encoding):
    assert load_data(pack(two_of_each("été", "Äpfel"), encoding)).classes == ("Äpfel", "été")


def test_names_that_are_not_classes_need_no_option(pack):
    names = [f"照片/{kind}/图{number}.png" for kind in ("cat", "dog") for number in range(2)]
    assert load_data(pack(names, "gbk")).classes == ("cat", "dog")


@pytest.mark.parametrize(("option", "of_table"), [("cp866", "utf-8"), ("cp1251", "cp1251")])
def test_a_table_and_the_names_may_differ_in_encoding(pack, seen, option, of_table):
    names = [f"фото{number}.png" for number in range(4)]
    labels = dict(enumerate(["кот", "кот", "пёс", "пёс"]))
    table = "path,label\n" + "".join(f"{names[at]},{label}\n" for at, label in labels.items())
    archive = pack(names, "cp866", table.encode(of_table))
    assert seen(load_data(archive, encoding=option)) == labels
    with pytest.raises(DvnError, match="encoding=gbk"):
        load_data(archive)


def test_a_tar_in_a_code_page(tmp_path, pets):
    with tarfile.open(tmp_path / "a.tar", "w", format=tarfile.GNU_FORMAT, encoding="gbk") as tar:
        tar.add(pets / "cat", "猫")
        tar.add(pets / "dog", "狗")
    with pytest.raises(DvnError, match="encoding=gbk"):
        load_data(tmp_path / "a.tar")
    assert load_data(tmp_path / "a.tar", encoding="gbk").classes == ("狗", "猫")


def test_a_tar_with_hard_links_and_repeats_needs_no_filter(tmp_path, pets, monkeypatch):
    monkeypatch.delattr(tarfile.TarFile, "extract")
    (pets / "dog/also.png").hardlink_to(pets / "dog/0.png")
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.add(pets, ".")
        archive.add(pets / "dog", "./dog")
    assert load_data(tmp_path / "a.tar").fingerprint == load_data(pets).fingerprint


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ([("../out", tarfile.REGTYPE, "")], "must stay inside"),
        ([("a", tarfile.SYMTYPE, "../..")], "must stay inside"),
        ([("a", tarfile.LNKTYPE, "../out")], "must stay inside"),
        ([("a/b", tarfile.SYMTYPE, ".."), ("a/b/out", tarfile.SYMTYPE, "../..")], "cannot unpack"),
        ([("a", tarfile.LNKTYPE, "absent")], "which it lacks"),
        ([("out", tarfile.FIFOTYPE, "")], "a device or a pipe"),
    ],
)
def test_a_tar_writes_only_files_and_only_inside(tmp_path, monkeypatch, members, message):
    monkeypatch.setenv("DVN_CACHE", str(tmp_path / "a/b/cache"))
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        for name, kind, target in members:
            member = tarfile.TarInfo(name)
            member.type, member.linkname = kind, target
            archive.addfile(member, io.BytesIO())
    with pytest.raises(DvnError, match=message):
        load_data(tmp_path / "a.tar")
    assert not list(tmp_path.rglob("out"))
