import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from dvn_tf.errors import DvnError
from dvn_tf.images import pixels as images
from dvn_tf.images.files import find_images
from dvn_tf.images.inputs import batches
from dvn_tf.images.pixels import fit_image, read_image
from dvn_tf.spec.preprocessing import Preprocessing

SHARED = Path(__file__).resolve().parents[3] / "shared/data/images"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")
NOISE = np.random.default_rng(0).integers(0, 256, (6, 10, 3), np.uint8)


@pytest.mark.parametrize(
    ("kind", "mode", "options"),
    [
        *((kind, "RGB", {}) for kind in ("JPEG", "PNG", "WEBP", "BMP", "GIF", "TIFF", "HEIF")),
        ("JPEG", "RGB", {"progressive": True}),
        ("JPEG", "CMYK", {}),
        ("TIFF", "CMYK", {}),
    ],
)
def test_formats_are_read_by_content(tmp_path, kind, mode, options):
    if kind == "HEIF":
        pytest.importorskip("pillow_heif").register_heif_opener()
    Image.new("RGB", (20, 12), (200, 100, 50)).convert(mode).save(
        tmp_path / "a.png", kind, **options
    )
    pixels = read_image(tmp_path / "a.png")
    assert (pixels.shape, pixels.dtype) == ((12, 20, 3), np.uint8)
    assert np.abs(pixels.astype(int) - (200, 100, 50)).max() <= 4


def test_heic_names_its_extra(tmp_path, monkeypatch):
    (tmp_path / "photo").write_bytes(b"\0\0\0\x18ftypheic" + bytes(20))
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    images._formats.cache_clear()
    with pytest.raises(DvnError, match=r'photo.*"heic" extra'):
        read_image(find_images([tmp_path])[0])


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "PPM"])
def test_16_bits_are_scaled(tmp_path, kind):
    Image.fromarray(np.array([[0, 200, 257 * 9, 65535]], np.uint16)).save(tmp_path / "a", kind)
    assert read_image(tmp_path / "a")[0, :, 1].tolist() == [0, 1, 9, 255]


def test_transparency_goes_over_white(tmp_path):
    rgba = np.array([[[0, 0, 0, 0], [0, 0, 0, 128], [9, 8, 7, 255]]], np.uint8)
    Image.fromarray(rgba).save(tmp_path / "a.png")
    assert read_image(tmp_path / "a.png").tolist() == [[[255] * 3, [127] * 3, [9, 8, 7]]]
    Image.new("P", (1, 1), 0).save(tmp_path / "a.gif", transparency=0)
    assert read_image(tmp_path / "a.gif").tolist() == [[[255] * 3]]


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_is_applied(tmp_path, kind, orientation):
    turned = NOISE.swapaxes(0, 1)
    stored = [NOISE, NOISE[:, ::-1], NOISE[::-1, ::-1], NOISE[::-1]]
    stored += [turned, turned[::-1], turned[::-1, ::-1], turned[:, ::-1]]
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(stored[orientation - 1]).save(tmp_path / "a", kind, exif=exif)
    np.testing.assert_array_equal(read_image(tmp_path / "a"), NOISE)


def test_unreadable_files_are_named(tmp_path):
    Image.fromarray(NOISE).resize((200, 200)).save(tmp_path / "whole.jpg")
    (tmp_path / "cut.jpg").write_bytes((tmp_path / "whole.jpg").read_bytes()[:1500])
    (tmp_path / "empty.jpg").touch()
    (tmp_path / "page.jpg").write_text("<html>Not found</html>")
    reasons = {"cut": "truncated", "empty": "is empty", "page": "no JPEG", "gone": "no such file"}
    for name, reason in reasons.items():
        with pytest.raises(DvnError, match=f"{name}.jpg.*{reason}"):
            read_image(tmp_path / f"{name}.jpg")


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [16_000, 100_000])
def test_a_huge_image_is_refused_from_its_header(tmp_path, side, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", None)
    Image.new("L", (1, 1)).save(tmp_path / "a.png")
    content = bytearray((tmp_path / "a.png").read_bytes())
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(DvnError, match="at most 250,000,000 pixels"):
        read_image(tmp_path / "a.png")


def test_the_host_programs_limit_is_kept(tmp_path, monkeypatch):
    Image.fromarray(NOISE).save(tmp_path / "a.png")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 20)
    images._formats.cache_clear()
    with pytest.raises(DvnError, match=r"at most 40 pixels.*MAX_IMAGE_PIXELS"):
        read_image(tmp_path / "a.png")
    assert Image.MAX_IMAGE_PIXELS == 20


@given(st.tuples(*[st.integers(8, 60)] * 4))
def test_each_resizing_is_pillows_own(sides):
    photo, size, method = Image.fromarray(NOISE).resize(sides[:2]), sides[2:], Image.BILINEAR
    for resize, wanted in {
        "stretch": photo.resize(size, method),
        "crop": ImageOps.fit(photo, size, method),
        "pad": ImageOps.pad(photo, size, method),
    }.items():
        np.testing.assert_array_equal(fit_image(np.array(photo), (*size[::-1], 3), resize), wanted)


def test_fit_crops_the_centre_and_converts_channels():
    np.testing.assert_array_equal(fit_image(NOISE, (6, 6, 3), "crop"), NOISE[:, 2:8])
    grey = fit_image(NOISE, (6, 10, 1))
    assert np.abs(grey[..., 0] - NOISE @ [0.299, 0.587, 0.114]).max() <= 0.51
    np.testing.assert_array_equal(fit_image(grey[..., 0], (6, 10, 3)), grey.repeat(3, 2))
    stripes = np.tile(np.array([0, 255], np.uint8), (64, 32))
    assert np.abs(fit_image(stripes, (8, 8, 1)).astype(int) - 127).max() < 10


def test_find_images_ignores_junk_and_survives_link_loops(tmp_path):
    for name in ("b/c/1.PNG", "a/bare", ".hidden/2.png", "__MACOSX/3.png", "a/._4.png"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(NOISE).save(tmp_path / name, "PNG")
    (tmp_path / "a/notes.txt").write_text("notes")
    (tmp_path / "b/loop").symlink_to(tmp_path)
    assert find_images([tmp_path]) == [tmp_path / "a/bare", tmp_path / "b/c/1.PNG"]
    with pytest.raises(DvnError, match="no such file"):
        find_images([tmp_path / "gone"])


@needs_shared
def test_pngsuite():
    assert read_image(SHARED / "pngsuite/basn0g16.png")[0, :4, 0].tolist() == [0, 9, 18, 27]
    for plain in (SHARED / "pngsuite").glob("basn*.png"):
        pixels = read_image(plain)
        assert pixels.shape == (32, 32, 3) and pixels.std() > 10
        interlaced = plain.with_name(plain.name.replace("basn", "basi"))
        np.testing.assert_array_equal(read_image(interlaced), pixels)


@needs_shared
def test_photos_in_all_eight_orientations():
    spec = (40, 60, 3), Preprocessing()
    photos = next(batches(find_images([SHARED / "exif-orientation"]), [spec]))[spec].astype(int)
    assert len(photos) == 8
    assert np.abs(photos - photos[0]).mean(axis=(1, 2, 3)).max() < 2


@pytest.mark.parametrize(
    ("bits", "kind", "row", "key", "first"),
    [
        (4, 0, bytes([0x35]), (5,), [51] * 3),
        (16, 2, struct.pack(">6H", 0, 0, 65535, 514, 771, 1028), (514, 771, 1028), [0, 0, 255]),
    ],
)
def test_a_colour_key_at_any_depth_is_white(tmp_path, bits, kind, row, key, first):
    chunks = (
        b"IHDR" + struct.pack(">2I5B", 2, 1, bits, kind, 0, 0, 0),
        b"tRNS" + struct.pack(f">{len(key)}H", *key),
        b"IDAT" + zlib.compress(b"\0" + row),
        b"IEND",
    )
    body = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(body))
    assert read_image(tmp_path / "a.png").tolist() == [[first, [255] * 3]]


def test_a_deep_tiff_in_which_white_is_zero(tmp_path):
    Image.fromarray(np.array([[0, 65535]], np.uint16)).save(tmp_path / "a.tif", tiffinfo={262: 0})
    assert read_image(tmp_path / "a.tif")[0, :, 0].tolist() == [255, 0]
