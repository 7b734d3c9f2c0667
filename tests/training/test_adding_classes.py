"""`extend --add_classes`, with the old photos gone."""

import shutil
import zipfile

import numpy as np
import pytest
from PIL import Image

import dvn_tf as dvn
from dvn_tf.storage.exemplars import Exemplars
from dvn_tf.training import exemplars
from tests import toys
from tests.pretrained.test_exits import SIZE, TUNED, outputs, shallow
from tests.pretrained.timm_reference import write_seeded

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_runs")]
COLOURS = {"red": (150, 0, 0), "green": (0, 150, 0), "blue": (0, 0, 150), "white": (150, 150, 150)}


def photos(folder, names, count=20, seed=0):
    for name in names:
        (folder / name).mkdir(parents=True)
        rng = np.random.default_rng([seed, *COLOURS[name.lower()]])
        for at, noise in enumerate(rng.integers(0, 90, (count, 16, 16, 3))):
            Image.fromarray(np.uint8(noise + COLOURS[name.lower()])).save(
                folder / name / f"{at}.png"
            )
    return folder


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    tasks = {"shop": f"{photos(folder / 'old', ['red', 'green'])},cost=red:3", "b": toys.shades()}
    weights = write_seeded(tmp_path_factory.mktemp("weights"))
    dvn.train(tasks, folder / "run", pretrained=weights, layout=shallow(2, (1, 2)), **SIZE)
    shutil.rmtree(folder / "old")
    return folder / "run"


def test_classes_are_added_one_after_the_other(shop, tmp_path):
    before, model = toys.contents(shop), shop
    for name in ("blue", "white"):
        source = photos(tmp_path / name, [name])
        rows = dvn.extend(model, {"shop": source}, tmp_path / f"with {name}", add_classes=True)
        model = tmp_path / f"with {name}"
        shutil.rmtree(source)
    assert dvn.load(model).tasks[0].classes == ("green", "red", "blue", "white")
    # The old classes are scored too, on the features of their held-out photos.
    assert [(row["examples"], row["accuracy"]) for row in rows[:2]] == [(16, 1), (16, 1)]
    fresh = {"shop": photos(tmp_path / "fresh", COLOURS, seed=1)}
    assert all(
        row["accuracy"] > 0.95 and row["turned_away"] < 8 for row in dvn.evaluate(model, fresh)
    )
    assert all(map(np.array_equal, outputs(shop, "b"), outputs(model, "b")))
    assert toys.contents(shop) == before
    assert (model / "exemplars/b.npz").read_bytes() == before[shop / "exemplars/b.npz"]
    assert dvn.storage.runs.read_record(model).data["shop"].costs == {"red": 3}
    assert not any(
        "exemplars" in name for name in zipfile.ZipFile(model / "model.keras").namelist()
    )
    with pytest.raises(dvn.DvnError, match="no source has them all"):
        dvn.evaluate(model)
    with pytest.raises(dvn.DvnError, match="some of every class"):
        dvn.export_model(model, tmp_path / "out", "litert", task="shop", quantize="int8")


def test_old_photos_that_are_given_again_count_once_and_stay_on_their_side(shop, tmp_path):
    source = photos(tmp_path / "all", ["red", "green", "blue"])
    rows = dvn.extend(shop, {"shop": source}, tmp_path / "run", add_classes=True)
    kept = Exemplars.read(tmp_path / "run", "shop")
    trained, held_out = (set(part.digests[:, 0]) for part in (kept.train, kept.held_out))
    assert not trained & held_out and len(trained) + len(held_out) == 60
    assert rows[0]["examples"] == len(held_out) == len(kept.held_out.labels)


def test_a_tuned_level_gains_the_class_too(shop, tmp_path):
    old = {"shop": photos(tmp_path / "old", ["red", "green"])}
    dvn.extend(shop, old, tmp_path / "tuned", replace=True, **TUNED)
    new = {"shop": photos(tmp_path / "new", ["blue"])}
    dvn.extend(tmp_path / "tuned", new, tmp_path / "run", add_classes=True)
    fresh = {"shop": photos(tmp_path / "fresh", ["red", "green", "blue"], seed=1)}
    assert [row["accuracy"] > 0.95 for row in dvn.evaluate(tmp_path / "run", fresh)] == [True] * 3
    images = np.float32(np.random.default_rng(0).integers(0, 256, (2, 16, 16, 3)))
    was, now = (
        dvn.load(tmp_path / run).body.float32_features(images, 1)[2] for run in ("tuned", "run")
    )
    np.testing.assert_array_equal(was, now)


@pytest.mark.parametrize(
    ("task", "name", "options", "message"),
    [
        ("nothing", "blue", {}, "a task that the model has"),
        ("shop", "red", {}, "a class that the task lacks"),
        ("shop", "Red", {}, "only in letter case"),
        ("shop", "blue", {"replace": True}, "cannot go with replace"),
        ("shop", "blue", {"tune": "always"}, "cannot tune"),
    ],
)
def test_mistakes_are_named(shop, tmp_path, task, name, options, message):
    source = {task: photos(tmp_path / "new", [name])}
    with pytest.raises(dvn.DvnError, match=message):
        dvn.extend(shop, source, tmp_path / "run", add_classes=True, **options)
    assert not (tmp_path / "run").exists()


def test_missing_or_damaged_exemplars_are_named(shop, tmp_path):
    source = {"shop": photos(tmp_path / "new", ["blue"])}
    file = shutil.copytree(shop, tmp_path / "copy") / "exemplars/shop.npz"
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(dvn.DvnError, match=r"shop\.npz is damaged"):
        dvn.extend(tmp_path / "copy", source, tmp_path / "run", add_classes=True)
    file.unlink()
    with pytest.raises(dvn.DvnError, match="--replace and all its photos"):
        dvn.extend(tmp_path / "copy", source, tmp_path / "run", add_classes=True)


def test_each_class_keeps_a_bounded_number_of_rows_and_as_many_photos_as_it_can():
    labels = np.repeat([0, 1, 2], [1000, 300, 10])
    digests = np.repeat(np.arange(655), 2)[:, None].repeat(2, 1)
    rows = exemplars.Rows(labels, labels, digests[:, 0], labels < 0)
    kept = exemplars.training_exemplars([np.zeros((1310, 4))], rows, digests)
    assert np.bincount(kept.labels).tolist() == [200, 200, 10]
    assert [len(set(kept.groups[kept.labels == c])) for c in range(3)] == [200, 150, 5]
