import json
import shutil
import tempfile
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import dvn_tf as dvn
from dvn_tf.api import evaluate
from dvn_tf.api.classifiers import Classifier
from dvn_tf.cli.main import dispatch
from dvn_tf.data import decoding, leaks
from dvn_tf.evaluation.held_out import DataHistory
from dvn_tf.evaluation.predictions import Predictions
from dvn_tf.export import calibration
from dvn_tf.spec.progress import silent
from dvn_tf.storage import digests, runs
from dvn_tf.training import loop
from dvn_tf.training.run import Run
from tests import toys

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_runs")]
IMAGES, LABELS = toys.shades(count=60, names=["dark", "light"])
IMAGES[:, 0, 0, 0] = np.arange(60)  # An image says which one it is.


def save(number, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(IMAGES[number, ..., 0]).save(path)


def numbers(split):
    return split.take(range(len(split)))[:, 0, 0, 0].tolist()


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A run on 40 photos in `photos`. Half of one class is filed under the other's name."""
    home = tmp_path_factory.mktemp("home")
    for number in range(40):
        label = "dark" if number % 4 == 1 else LABELS[number]
        save(number, home / f"photos/{label}/{number}.png")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "MIN_CURVE_IMAGES", 3)
        dvn.train({"a": home / "photos"}, home / "run", backbone=toys.tiny(), **toys.QUICK)
    return home


def copy_of(home, folder, with_digests=True):
    """The run and its photos in another place; without digests, as the first release left it."""
    shutil.copytree(home, folder, dirs_exist_ok=True)
    record = json.loads((folder / "run/run.json").read_text())
    record["data"]["a"]["source"] = record["data"]["a"]["source"].replace(str(home), str(folder))
    (folder / "run/run.json").write_text(json.dumps(record))
    if not with_digests:
        with (
            zipfile.ZipFile(home / "run/model.keras") as new,
            zipfile.ZipFile(folder / "run/model.keras", "w") as old,
        ):
            for name in set(new.namelist()) - {digests.MEMBER}:
                old.writestr(name, new.read(name))
    return folder / "run", folder / "photos"


def scored(model, tasks=None, **options):
    """The first row, and the images that reached the network, for which this stands in."""
    task, shown = runs.read_architecture(model).tasks[0], []

    def score(images):
        shown.extend(numbers(images))
        return [Predictions(task, 1, images, images.labels, *np.zeros((3, len(images))))]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evaluate, "classifiers", lambda *_: [Classifier(task, score)])
        return dvn.evaluate(model, tasks, **options)[0], sorted(shown)


@settings(max_examples=30)
@given(
    changes=st.lists(
        st.tuples(
            st.sampled_from(["move", "rename", "copy", "convert", "add", "delete"]),
            st.integers(0, 99),
        ),
        max_size=12,
    ),
    way=st.sampled_from(["recorded", "moved", "model alone"]),
)
def test_no_trained_image_is_ever_scored(home, changes, way):
    trained = set(numbers(dvn.load_data(home / "photos").train))
    with tempfile.TemporaryDirectory() as folder:
        run, photos = copy_of(home, Path(folder))
        files = {path: int(path.stem) for path in sorted(photos.glob("*/*"))}
        for step, (change, pick) in enumerate(changes):
            old = list(files)[pick % len(files)]
            new, number = old.with_name(f"{pick}-{step}{old.suffix}"), files[old]
            if change == "move":
                new = photos / ("dark", "light")[pick % 2] / "deeper" / new.name
                new.parent.mkdir(exist_ok=True)
            if change in ("add", "convert"):
                new, number = new.with_suffix(".bmp"), 40 + pick % 20 if change == "add" else number
                save(number, new)
            elif change != "delete":
                shutil.copy(old, new)
            if change != "delete":
                files[new] = number
            if change in ("move", "rename", "delete"):
                old.unlink()
                del files[old]
        tasks = None if way == "recorded" else {"a": photos.rename(Path(folder, "elsewhere"))}
        if way == "model alone":
            run = (run / "model.keras").rename(Path(folder, "alone.keras"))
        if not set(files.values()) - trained:
            return
        row, shown = scored(run, tasks)
    assert shown == sorted(number for number in files.values() if number not in trained)
    assert row["examples"] == len(shown)
    assert row["seen"] == len(files) - len(shown) or (way, row["seen"]) == ("recorded", 0)


def test_a_file_is_known_even_if_it_now_decodes_to_other_pixels(home, tmp_path, monkeypatch):
    fit = decoding.fit_image
    monkeypatch.setattr(decoding, "fit_image", lambda *given: fit(*given) ^ 1)
    run, photos = copy_of(home, tmp_path)
    assert scored(run, {"a": photos})[0]["seen"] == 32


def test_if_nothing_is_left_it_says_so(home):
    train = dvn.load_data(home / "photos").train
    with pytest.raises(dvn.DvnError, match="nothing is left"):
        scored(home / "run", {"a": (train.take(range(32)), ["dark"] * 32)})


def test_a_run_without_digests_finds_them_again_or_says_that_it_cannot_tell(home, tmp_path, caplog):
    run, photos = copy_of(home, tmp_path, with_digests=False)
    held_out = scored(home / "run")[1]
    assert scored(run)[1] == held_out
    moved = photos.rename(tmp_path / "moved")
    assert scored(run, {"a": moved})[1] == held_out
    assert "cannot tell" not in caplog.text

    save(50, moved / "dark/50.png")
    assert scored(run, {"a": moved})[0]["seen"] is None
    assert "cannot tell" in caplog.text
    moved.rename(photos)
    with pytest.raises(dvn.DvnError, match="cannot tell"):
        scored(run)


def test_an_extended_run_knows_its_parents_images_and_keeps_their_split(home, tmp_path):
    model = shutil.copy(home / "run/model.keras", tmp_path / "alone.keras")
    new = {"b": (IMAGES[10:], np.arange(50) % 3)}
    rows = dvn.extend(model, new, tmp_path / "more", keep="exact", **toys.QUICK)
    assert rows[-1]["seen"] == 0 and rows[-1]["examples"] >= 9
    assert scored(tmp_path / "more", {"a": home / "photos"})[1] == scored(home / "run")[1]


def test_a_run_that_began_on_a_leaking_split_continues_on_it(tmp_path, monkeypatch):
    def held_out(run_dir):
        def stop(run, record, phases, context):
            trained = {name: set(numbers(d.train)) for name, d in context.data.items()}
            raise InterruptedError(trained)

        monkeypatch.setattr(Run, "_train", stop)
        with pytest.raises(InterruptedError) as stopped:
            dvn.train(tasks, run_dir, backbone=toys.tiny(), **toys.QUICK)
        return stopped.value.args[0]

    twice = np.arange(120) % 60
    tasks = {"a": (IMAGES[twice], LABELS[twice]), "b": (IMAGES, np.arange(60) % 3)}
    with monkeypatch.context() as first_release:
        first_release.setattr(leaks, "_mend", lambda data, earlier: dict(data))
        begun = held_out(tmp_path / "old")
    assert held_out(tmp_path / "old") == held_out(tmp_path / "old") == begun
    fresh = held_out(tmp_path / "new")
    assert set(fresh["a"]) == set(fresh["b"]) and fresh == held_out(tmp_path / "new") != begun


def test_one_model_has_one_figure(home):
    results = list(runs.read_record(home / "run").as_row()["results"])
    assert dvn.evaluate(home / "run") == results
    last_epoch = runs.read_metrics(home / "run")[-1]["levels"]
    for row, curve in zip(results, last_epoch, strict=True):
        assert (row["accuracy"], row["examples"]) == (curve["accuracy"], curve["examples"])
        words = f"{row['accuracy']:.1%} <small>{100 * row['low']:.1f}–{100 * row['high']:.1f}"
        assert words in (home / "run/report.html").read_text()
    [chosen] = dvn.plan(home / "run", "100%")
    keys = ("accuracy", "low", "high", "examples")
    assert [chosen[key] for key in keys] == [results[chosen["level"] - 1][key] for key in keys]


def test_int8_is_not_scored_on_trained_images(home, tmp_path):
    run, photos = copy_of(home, tmp_path)
    save(50, photos / "dark/0-first.png")  # This draws the split again.
    task = runs.read_architecture(run).tasks[0]
    data = calibration.task_data(task, None, DataHistory(run, silent), silent)
    assert sorted(numbers(data.held_out)) == [*scored(home / "run")[1], 50]
    assert not set(numbers(data.train)) & set(numbers(data.held_out))


def test_classes_and_mistakes_agree_with_predict(home, capsys):
    def rows(flag):
        assert dispatch(["evaluate", str(home / "run"), flag, "--json"]) == 0
        return [row for row in json.loads(capsys.readouterr().out) if row["level"] == 2]

    paths = [next(home.glob(f"photos/*/{number}.png")) for number in scored(home / "run")[1]]
    found = [(Path(r["path"]).parent.name, r) for r in dvn.predict(home / "run", paths, "a")]
    wrong = {
        r["path"]: (true, r["label"], r["probabilities"]) for true, r in found if true != r["label"]
    }
    mistakes = rows("--mistakes")
    assert {row["path"] for row in mistakes} == set(wrong) != set()
    for row in mistakes:
        label, answer, probabilities = wrong[row["path"]]
        assert (row["label"], row["answer"]) == (label, answer)
        assert row["confidence"] == pytest.approx(probabilities[answer], abs=1e-5)
    assert mistakes == sorted(mistakes, key=lambda row: -row["confidence"])
    assert mistakes[0]["path"] in (home / "run/report.html").read_text()
    for row in rows("--by=class"):
        answers = [r["label"] == true for true, r in found if true == row["label"]]
        claims = [r["label"] == true for true, r in found if r["label"] == row["label"]]
        assert (row["examples"], row["recall"]) == (len(answers), np.mean(answers))
        assert row["precision"] == (np.mean(claims) if claims else None)


@pytest.mark.parametrize("format", ["bundle", "keras"])
def test_what_is_shipped_is_scored_as_the_run_was(home, tmp_path, caplog, format):
    dvn.export_model(home / "run", tmp_path, format)
    rows = dvn.evaluate(tmp_path, run=home / "run")
    results = list(runs.read_record(home / "run").as_row()["results"])
    assert [{key: row[key] for key in results[0]} for row in rows] == results
    assert "cannot tell" not in caplog.text
    assert dvn.evaluate(tmp_path, {"a": home / "photos"})[0]["seen"] is None
    assert "cannot tell" in caplog.text
    with pytest.raises(dvn.DvnError, match="--run=RUN"):
        dvn.evaluate(tmp_path)


def test_keras_opens_a_model_that_holds_digests(home):
    assert keras.saving.load_model(home / "run/model.keras").tasks == dvn.load(home / "run").tasks


def test_a_run_inside_its_source_is_refused(home):
    with pytest.raises(dvn.DvnError, match="outside the source"):
        dvn.train({"a": f"{home / 'photos'},flip=false"}, home / "photos/runs/first")
