import dataclasses
import json
import struct

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageCms

from dvn_tf.data import demo_sources, input_size, load_data, photo_proportions
from dvn_tf.errors import DvnError
from dvn_tf.images.inputs import batches
from dvn_tf.images.pixels import read_image
from dvn_tf.spec.preprocessing import Preprocessing

# Ten images from 0 to 1, of which the first is nearly black and the last reaches white.
SHADES = (
    np.random.default_rng(0).random((10, 6, 8, 3)) * np.geomspace(0.003, 1, 10)[:, None, None, None]
)
SHADES[-1, 0, 0] = 1


def folder(root, images, encode=imagecodecs.png_encode, suffix="png"):
    for number, image in enumerate(images):
        path = root / "ab"[2 * number // len(images)] / f"{number}.{suffix}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(encode(np.ascontiguousarray(image)))
    return root


def tiff(**options):
    def encode(image):
        kind = "rgb" if image.ndim == 3 else "minisblack"
        return imagecodecs.tiff_encode(image, **{"photometric": kind} | options)

    return encode


def predicted(data, images):
    spec = data.image_shape, data.preprocessing
    return np.concatenate([batch[spec] for batch in batches(images, [spec])])


def trained(data):
    """Every image, in the order of the source."""
    images = data.train + data.held_out
    return images.take(np.argsort(images.names))


def test_the_ends_of_a_wide_photo_are_seen(tmp_path):
    photos = np.full((4, 200, 400, 3), 50, np.uint8)
    photos[:, :, -20:] = 250
    source = folder(tmp_path, photos)
    data = load_data(source, default_side=160)
    assert data.image_shape == (112, 224, 3) and (trained(data)[:, :, -1] == 250).all()
    assert load_data(data.source).fingerprint == data.fingerprint
    cropped = load_data(source, resize="crop")
    assert cropped.image_shape == (96, 96, 3) and trained(cropped).max() == 50
    padded = load_data(f"{source},resize=pad,image_size=40")
    assert trained(padded)[0, [0, 20, 39], -1, 0].tolist() == [0, 250, 0]
    for each in (data, cropped, padded):
        np.testing.assert_array_equal(predicted(each, source / "a/0.png")[0], trained(each)[0])
    for size in ("30x20", (30, 20)):
        assert load_data(source, image_size=size, default_side=160).image_shape == (20, 30, 3)
    forced = load_data(data, image_shape=(96, 96, 3), preprocessing=cropped.preprocessing)
    assert forced.fingerprint == cropped.fingerprint


def test_proportions_are_those_of_upright_photos_that_agree(tmp_path, paint):
    exif = Image.Exif()
    exif[274] = 6
    for name in ("a/1", "a/2", "b/1", "b/2"):
        paint(tmp_path / f"mixed/{name}.png", 0, (300, 150) if "a" in name else (150, 300))
        path = paint(tmp_path / f"turned/{name}.jpg", 0)
        Image.new("RGB", (300, 150)).save(path, exif=exif)
    assert photo_proportions(tmp_path / "mixed") is None
    assert photo_proportions(tmp_path / "turned") == 0.5
    assert load_data(tmp_path / "mixed", default_side=160).image_shape == (160, 160, 3)
    assert input_size([0.5, 0.52], 160) == (112, 224)
    assert input_size([0.5, None], 160) == input_size([0.5, 2], 160) == (160, 160)


@pytest.mark.parametrize("channels", [0, slice(None)])
@pytest.mark.parametrize(
    ("white", "kind", "encode"),
    [
        (1023, "u2", imagecodecs.png_encode),
        (4095, "u2", tiff(compression="lzw")),
        (65535, "u2", imagecodecs.png_encode),
        (1, "f4", tiff()),
        (1, "f8", tiff()),
        (255, "f4", tiff(bigtiff=True)),
    ],
)
def test_files_share_one_range_in_training_and_prediction(tmp_path, channels, white, kind, encode):
    shades = SHADES[..., channels]
    data = load_data(folder(tmp_path, (shades * white).astype(kind), encode, "tif"))
    assert np.abs(trained(data).reshape(shades.shape) - shades * 255).max() < 1
    np.testing.assert_array_equal(predicted(data, sorted(tmp_path.glob("*/*"))), trained(data))


@pytest.mark.parametrize("white", [255, 4095, 65535])
def test_arrays_are_predicted_in_the_range_that_they_trained_in(white):
    images = (SHADES * white).astype(np.uint16)
    data = load_data((images, [0, 1] * 5))
    assert data.preprocessing.white == white
    assert np.abs(trained(data) - SHADES * 255).max() <= 1
    for form in (list(images), images.astype(np.float32), trained(data), trained(data) / 255):
        np.testing.assert_array_equal(predicted(data, form), trained(data))


def test_bits_names_the_depth_and_another_range_is_refused():
    source = (SHADES * 1000).astype(np.uint16), [0, 1] * 5
    data = load_data(source, bits=12)
    assert trained(data).max() == round(1000 / 4095 * 255)
    with pytest.raises(DvnError, match="up to 255; got 1000"):
        load_data(source, bits=8)
    with pytest.raises(DvnError, match="from 0 to 4095; got values from 0 to 60000"):
        predicted(data, source[0] * 60)
    with pytest.raises(DvnError, match="from 0 to 255; got values from 0 to 1000"):
        predicted(load_data((trained(data), source[1])), source[0])


def test_floats_up_to_255_are_not_taken_for_a_black_frame():
    deep, shallow = (
        load_data(((SHADES * white).astype(np.uint16), [0, 1] * 5)) for white in (65535, 1023)
    )
    np.testing.assert_array_equal(predicted(deep, trained(deep) * 1.0), trained(deep))
    with pytest.raises(DvnError, match="cannot tell"):
        predicted(shallow, trained(shallow) * 1.0)


def test_one_file_of_a_wider_range_is_noticed(tmp_path, caplog):
    images = (SHADES * 4095).astype(np.uint16)
    images[-1] *= 16
    load_data(folder(tmp_path, images))
    assert "9 of its images are nearly black" in caplog.text


def test_deep_colour_is_turned_upright_and_its_planes_are_joined(tmp_path):
    wanted, exif = np.rint(SHADES[-1] * 255).astype(np.uint8), Image.Exif()
    planes = np.ascontiguousarray(wanted.transpose(2, 0, 1) / np.float32(255))
    (tmp_path / "a").write_bytes(tiff(planarconfig="separate", photometric="rgb")(planes))
    np.testing.assert_array_equal(read_image(tmp_path / "a"), wanted)
    exif[274] = 6
    chunk = b"eXIf" + exif.tobytes()[6:]
    chunk = (
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", imagecodecs.zlib_crc32(chunk))
    )
    png = bytes(imagecodecs.png_encode(wanted.astype(np.uint16)))
    (tmp_path / "b").write_bytes(png[:33] + chunk + png[33:])
    turned = read_image(tmp_path / "b", Preprocessing(white=255))
    np.testing.assert_array_equal(turned, np.rot90(wanted, -1))


def strokes(*colours):
    images = np.zeros((len(colours), 12, 12, 4), np.uint8)
    for number, colour in enumerate(colours):
        images[number, number] = (colour, colour, colour, 255)
    return images


@pytest.mark.parametrize("in_files", [True, False])
@pytest.mark.parametrize(("inks", "behind"), [((0, 0), 255), ((255, 255), 0), ((0, 255), 128)])
def test_strokes_on_transparency_stay_visible(tmp_path, in_files, inks, behind):
    images = strokes(*inks * 3)
    data = load_data(folder(tmp_path, images) if in_files else (images, [0, 1] * 3))
    wanted = np.where(images[..., 3:], images[..., :3], behind)
    np.testing.assert_array_equal(trained(data), wanted)
    np.testing.assert_array_equal(predicted(data, images), wanted)
    assert (predicted(data, 0 * images) == behind).all()


def test_a_drawing_that_would_vanish_is_refused():
    with pytest.raises(DvnError, match=r"would be blank.*transparent"):
        predicted(load_data((strokes(0, 0, 0, 0), [0, 1] * 2)), strokes(255))


def test_a_fourth_channel_of_zeros_is_padding(tmp_path):
    colours = (SHADES * 255).astype(np.uint8)
    frames = np.pad(colours, [(0, 0)] * 3 + [(0, 1)])
    for source in (folder(tmp_path, frames), (frames, [0, 1] * 5), (colours, [0, 1] * 5)):
        data = load_data(source)
        np.testing.assert_array_equal(trained(data), colours)
        np.testing.assert_array_equal(predicted(data, frames), colours)


@pytest.mark.parametrize(("name", "mode"), [("a.jpg", "RGB"), ("a.png", "RGBA"), ("a.png", "P")])
def test_a_colour_profile_is_applied(tmp_path, name, mode):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    # With these two tags swapped, the first channel is blue and the last is red.
    swapped = srgb.replace(b"rXYZ", b"....").replace(b"bXYZ", b"rXYZ").replace(b"....", b"bXYZ")
    stored = (204, 102, 51)
    for profile, wanted in {swapped: stored[::-1], srgb: stored, b"damaged": stored}.items():
        Image.new("RGB", (8, 8), stored).convert(mode).save(tmp_path / name, icc_profile=profile)
        assert np.abs(read_image(tmp_path / name) - np.array(wanted)).max() <= 2
        ignored = read_image(tmp_path / name, Preprocessing(color_profiles=False))
        assert np.abs(ignored - np.array(stored)).max() <= 2


def test_preprocessing_is_plain_and_checked():
    given = Preprocessing("pad", np.int64(4095), 1, 0)
    assert {Preprocessing(**json.loads(json.dumps(dataclasses.asdict(given))))} == {given}
    wrong = {"resize": "fit", "white": 1.5, "float_white": 0, "background": 256, "check_alpha": 1}
    for name, value in wrong.items():
        with pytest.raises(DvnError, match=f"{name} must be"):
            Preprocessing(**{name: value})


def test_only_an_official_data_set_is_flipped_without_asking(pets):
    assert load_data(pets).flip is None and load_data(pets, flip=True).flip is True
    assert load_data(demo_sources()["garments"]).flip is True
