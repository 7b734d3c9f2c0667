"""Heat maps: their values, their place in the photo, their files, and the report's."""

import base64
import io
import json

import numpy as np
import pytest
from PIL import Image

import dvn_tf as dvn
from dvn_tf.cli.main import dispatch
from dvn_tf.evaluation import heatmaps
from dvn_tf.pretrained.timm import read_pretrained
from dvn_tf.spec.steps import IMAGENET, WHOLE_MAP
from experiments.benchmarks import heatmaps as marks
from tests import toys
from tests.export.networks import ROOT, levels, network, pixels
from tests.images.test_video import write_video

PHOTOS = ROOT.parent / "shared/data/photos"


def spot_finder(resize="stretch", centred=True, pooling="mean"):
    """A network whose weights are all positive, so that its evidence is wherever there is light."""
    steps = dvn.Steps.from_pixels()
    for steps.block in range(1, 4):
        steps.folded_conv(4, 3, 2, "relu")
    steps.then(pooling, kernel=WHOLE_MAP, read=True)
    options = IMAGENET | {
        "centred": centred,
        "pixel_mean": 0.0,
        "pixel_scale": 255.0,
        "exits": (3,),
    }
    task = dvn.Task("spots", 2, (64, 96, 3), preprocessing=dvn.Preprocessing(resize))
    net = dvn.VirtualNetwork([task], dvn.Backbone("light", steps, **options))
    for weight in net.weights:
        weight.assign(np.full(weight.shape, 0 if "offset" in weight.name else 0.5))
    return net


def spot(size, x, y):
    photo = Image.new("RGB", size)
    photo.paste("white", (x - 12, y - 12, x + 12, y + 12))
    return photo


@pytest.mark.parametrize("pooling", ["mean", "deviation"])
@pytest.mark.parametrize("centred", [True, False])
def test_the_heat_is_centred_on_the_evidence(centred, pooling):
    image = np.array(spot((96, 64), 52, 28))[None]
    (heat,) = heatmaps.heatmaps(spot_finder(centred=centred, pooling=pooling), image, 1, 1)
    rows, columns = np.nonzero(heat > heat.max() / 2)
    assert (columns.mean(), rows.mean()) == pytest.approx((51.5, 27.5), abs=2.5)


@pytest.mark.parametrize("resize", ["stretch", "crop", "pad"])
@pytest.mark.parametrize(("size", "place"), [((600, 200), (390, 60)), ((200, 300), (50, 190))])
def test_the_peak_and_the_picture_are_the_upright_photos(tmp_path, resize, size, place):
    photo, exif = spot(size, *place), Image.Exif()
    exif[0x0112] = 6
    photo.transpose(Image.Transpose.ROTATE_90).save(tmp_path / "turned.jpg", exif=exif)
    given = [tmp_path / "turned.jpg", photo, np.array(photo)]
    for row in dvn.predict(spot_finder(resize), given, heatmaps=tmp_path / "maps"):
        assert np.multiply(row["peak"], size) == pytest.approx(place, abs=size[0] / 20)
        with Image.open(row["heatmap"]) as picture:
            assert picture.size == size
            red, _, blue = picture.getpixel(place)
            assert red > blue + 80 and max(picture.getpixel((2, 2))) < 20


def test_a_level_by_width_gets_the_classic_activation_map():
    net = network("paper")
    images, done = pixels(net.tasks[1]), {}
    net.body.logits(images.astype("float32"), 2, 1, shared=heatmaps.CallContext(done=done))
    maps, kernel = list(done.values())[-2].numpy(), net.body.head.read(2, 1)[0].numpy()
    answers = net(images, 2, 1).numpy().argmax(axis=1)
    wanted = np.einsum("nhwc,cn->nhw", maps, kernel[:, answers]) / maps[0, ..., 0].size
    (shares,) = heatmaps._shares(net, 2, 1, images.astype("float32")).values()
    np.testing.assert_allclose(shares, wanted - wanted.mean((1, 2), keepdims=True), atol=1e-5)


@pytest.mark.parametrize("kind", ["exits", "odd", "classic"])
def test_every_level_has_one_whatever_else_is_in_the_batch(kind):
    net = network(kind)
    for task, level in levels(net)[:2]:
        images = pixels(task)
        heat = heatmaps.heatmaps(net, images, task.name, level)
        assert heat.shape == images.shape[:3] and heat.std(axis=(1, 2)).all()
        alone = heatmaps.heatmaps(net, images[1:2], task.name, level)
        np.testing.assert_allclose(alone[0], heat[1], atol=1e-3 * heat.max())


def test_a_last_map_of_one_position_has_no_peak(tmp_path):
    net = network("classic")
    (row,) = dvn.predict(net, pixels(net.tasks[1], 1), "signs", heatmaps=tmp_path)
    assert row["peak"] is None


def test_no_file_is_overwritten_or_taken_for_a_photo(tmp_path):
    names = ["a/1.png", "a/1.jpg", "b/1.png", f"b/{'猫' * 80}.png"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        spot((96, 64), 30, 30).save(tmp_path / name)
    (tmp_path / "1-spots.heatmap.jpg").write_text("mine")
    before, net = toys.contents(tmp_path), spot_finder()
    rows = [row for _ in range(2) for row in dvn.predict(net, tmp_path, heatmaps=tmp_path)]
    assert len(rows) == len({row["heatmap"] for row in rows}) == 2 * len(names)
    assert before.items() <= toys.contents(tmp_path).items()


def test_each_frame_of_a_video_gets_one(tmp_path, capsys):
    spot_finder().save(tmp_path / "net.keras")
    clip = write_video(tmp_path / "clip.mp4", 2)
    assert dispatch(["predict", f"{tmp_path}/net.keras", str(clip), f"--heatmaps={tmp_path}"]) == 0
    shown = capsys.readouterr().out
    for name in ("clip-spots-frame000000.heatmap.jpg", "clip-spots-frame000001.heatmap.jpg"):
        assert name in shown and (tmp_path / name).is_file()


def test_what_cannot_give_or_take_heat_maps_is_named(tmp_path):
    net, photo = spot_finder(), spot((96, 64), 30, 30)
    dvn.export_model(net, tmp_path / "bundle", "bundle")
    with pytest.raises(dvn.DvnError, match="a bundle cannot give heat maps"):
        dvn.predict(tmp_path / "bundle", photo, heatmaps=tmp_path / "maps")
    assert not (tmp_path / "maps").exists()
    for wrong in (True, "", tmp_path / "bundle/manifest.json"):
        with pytest.raises(dvn.DvnError, match="heatmaps must be"):
            dvn.predict(net, photo, heatmaps=wrong)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_runs")
def test_the_report_has_one_beside_each_mistake_until_photos_are_removed(tmp_path):
    images, labels = toys.shades(count=60)
    noise = images, np.random.default_rng(0).permutation(labels)
    dvn.train({"noise": noise}, tmp_path, backbone=toys.tiny(), units=1, **toys.QUICK)
    stored = [row["heatmap"] for row in json.loads((tmp_path / "mistakes.json").read_text())]
    assert stored and all(each in (tmp_path / "report.html").read_text() for each in stored)
    assert Image.open(io.BytesIO(base64.b64decode(stored[0]))).size == (8, 8)
    dvn.write_report(tmp_path, photos=False)
    for name in ("report.html", "mistakes.json"):
        assert not any(each in (tmp_path / name).read_text() for each in stored)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_runs")
def test_the_peak_is_on_a_mark_in_real_photos(tmp_path):
    if not PHOTOS.exists():
        pytest.skip("needs the sample photos in ../shared/data")
    try:
        read_pretrained("mobilenetv2")
    except dvn.DvnError as error:
        pytest.skip(str(error))
    train, test = (marks.shuffled([PHOTOS / "trash"], split) for split in ("train", "test"))
    marks.write_photos(train[:80], tmp_path / "marks/clean", "stretch")
    marks.write_photos(train[80:160], tmp_path / "marks/marked", "stretch", mark=25)
    boxes = marks.write_photos(test[:30], tmp_path / "asked", "stretch", mark=25)
    dvn.train({"marks": str(tmp_path / "marks")}, tmp_path / "run", pretrained="mobilenetv2")
    net = dvn.load(tmp_path / "run")
    for level in (1, 2, 3):
        rows = dvn.predict(net, tmp_path / "asked", level=level, heatmaps=tmp_path / "maps")
        assert np.mean([marks.is_inside(row["peak"], boxes[row["path"]]) for row in rows]) >= 0.9
