import io

import numpy as np
import pytest
from PIL import Image

from dvn_tf.errors import DvnError
from dvn_tf.images import inputs
from dvn_tf.images.drafts import draft
from dvn_tf.images.pixels import fit_image, read_image
from dvn_tf.images.ranges import Values, pixel_scale
from dvn_tf.spec.preprocessing import Preprocessing

NOISE = np.random.default_rng(0).integers(0, 256, (6, 10, 3), np.uint8)


def load(images, shape=NOISE.shape):
    spec = shape, Preprocessing(resize="crop")
    return np.concatenate([batch[spec] for batch in inputs.batches(images, [spec])])


def test_every_form_is_read_alike(tmp_path):
    Image.fromarray(NOISE).save(path := tmp_path / "a.png")
    content = path.read_bytes()
    forms = [path, str(path), content, bytearray(content), memoryview(content), Image.open(path)]
    forms += [NOISE, NOISE[None], NOISE / 255, NOISE * 1.0, NOISE.transpose(2, 0, 1)]
    forms += [NOISE.astype(np.uint16) * 257, NOISE.tolist(), [NOISE.tolist()], np.array([path])]
    wanted = NOISE[None, :, 2:8]
    for form in [*forms, io.BytesIO(content)]:
        np.testing.assert_array_equal(load(form, (6, 6, 3)), wanted)
    for together in (forms * 3, iter(forms * 3)):
        np.testing.assert_array_equal(load(together, (6, 6, 3)), wanted.repeat(3 * len(forms), 0))
    greys = NOISE.transpose(2, 0, 1)
    np.testing.assert_array_equal(load(greys, (6, 10, 1)), greys[..., None])


def test_a_generator_may_fill_the_same_array_again():
    def camera(frame):
        for value in range(5):
            frame[:] = value
            yield frame

    assert load(camera(NOISE.copy()))[:, 0, 0, 0].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("size", [(1, 1), (3, 3), (4, 1), (1, 3), (10, 3), (600, 1)])
@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "P"])
def test_a_very_small_pillow_image(size, mode):
    assert (load(Image.new("RGB", size, (51, 51, 51)).convert(mode)) == 51).all()


@pytest.mark.parametrize("top", [1, 255])
@pytest.mark.parametrize("method", [Image.Resampling.BICUBIC, Image.Resampling.LANCZOS])
def test_what_resizing_leaves_outside_the_range_is_clipped(top, method):
    square = np.pad(np.full((4, 4), top, np.float32), 4)
    resized = np.asarray(Image.fromarray(square).resize((30, 30), method))
    assert resized.min() < 0 and resized.max() > 1.1 * top
    wanted = resized.clip(0, top) * (255 / top)
    np.testing.assert_allclose(load(resized, (30, 30, 1))[0, ..., 0], wanted, atol=0.51)
    assert pixel_scale(Values.of([resized])) == 255 / top


def test_one_pixel_does_not_change_the_scale():
    image = NOISE / 255
    image[0, 0, 0] = 1.02
    np.testing.assert_array_equal(load(image)[0, 1:], NOISE[1:])
    for outlier in (1.5, 3, 20):
        image[0, 0, 0] = outlier
        with pytest.raises(DvnError, match=f"values from 0 to {outlier}"):
            load(image)


def test_normalised_images_are_refused():
    dull = NOISE / 1024 - 0.12
    for image in (NOISE / 127.5 - 1, NOISE / 255 - 0.5, NOISE - 116.8, NOISE / 4 - 3.5, dull):
        with pytest.raises(DvnError, match="normalisation"):
            load(image)


def test_a_dark_frame_keeps_its_scale():
    dark = NOISE // 16
    np.testing.assert_array_equal(load(dark + 0.25)[0], dark)
    assert load(NOISE.astype(np.uint16)).max() == 1


@pytest.mark.parametrize("shape", [(28, 28, 1), (32, 32, 3)])
@pytest.mark.parametrize("count", [1, 3, 5, 1000])
def test_a_flattened_batch_is_refused(shape, count):
    batch, (_, width, channels) = np.zeros((count, *shape), np.uint8), shape
    forms = [batch.reshape(count, -1), batch.ravel(), batch.reshape(-1, channels)]
    if count < 100:
        forms += [batch.reshape(count, -1, channels), np.zeros((count, 64 * 64 * 3))]
    if count > 4:
        forms += [batch.reshape(-1, width, channels)]
    for form in forms:
        with pytest.raises(DvnError, match=r"Reshape|first or last"):
            load(form, shape)


@pytest.mark.parametrize("size", [(480, 640), (768, 1024), (100, 1024, 3), (20, 500), (900, 50)])
def test_frames_and_strips_are_images(size):
    assert len(load(np.zeros(size, np.uint8), (30, 30, 3))) == 1


@pytest.mark.parametrize(
    ("orientation", "resize"), [(1, "crop"), (3, "pad"), (6, "crop"), (6, "pad"), (6, "stretch")]
)
def test_a_large_jpeg_is_decoded_small_and_close_to_what_training_reads(
    tmp_path, orientation, resize
):
    texture = Image.fromarray(np.random.default_rng(0).integers(0, 256, (60, 80, 3), np.uint8))
    exif = Image.Exif()
    exif[274] = orientation
    texture.resize((2801, 2101)).save(path := tmp_path / "a.jpg", exif=exif)
    whole, shapes = read_image(path), [(96, 64, 3), (40, 90, 1)]
    with Image.open(path) as image:
        assert (draft(image, shapes), image.size) == ((700.25, 525.25), (701, 526))
    specs = [(shape, Preprocessing(resize)) for shape in shapes]
    for (shape, _), served in inputs.fitted(path, specs).items():
        assert 0 < np.abs(served.astype(int) - fit_image(whole, shape, resize)).mean() < 0.6
