import json

import numpy as np
import pytest
from PIL import Image

from dvn_tf import DvnError
from dvn_tf.api.predict import predict
from dvn_tf.cli import console
from dvn_tf.cli.main import dispatch
from dvn_tf.export.writing import export_model
from dvn_tf.images import inputs
from tests.export.networks import ROOT, network, pixels, python, softmax, write_run

ACCURACIES = {("pets", 1): 0.7, ("pets", 2): 0.8, ("signs", 1): 0.9, ("signs", 2): 0.85}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, net = tmp_path_factory.mktemp("serving"), network("paper")
    export_model(write_run(folder / "run", net, ACCURACIES), folder / "bundle", "bundle")
    (folder / "photos").mkdir()
    for index, image in enumerate(pixels(net.tasks[1], 70)):
        Image.fromarray(image).save(folder / f"photos/{index:02}.png")
    return folder


@pytest.fixture
def rows(folder, monkeypatch, capsys):
    def run(line):
        assert dispatch([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(folder)
    return run


@pytest.mark.parametrize("model", ["run", "run/model.keras", "bundle"])
def test_every_kind_of_model_gives_the_same_answers(rows, model):
    net = network("paper")
    costs = [net.cost(*pair).parameters for pair in net.layout.pairs()]
    assert [row["parameters"] for row in rows(f"info {model}")] == costs
    for budget, wanted in (("100%", [2, 2]), ("130%", [2, 1])):  # Other units are a second copy.
        assert [row["level"] for row in rows(f"plan {model} --budget={budget}")] == wanted
    found = rows(f"predict {model} --task=signs photos")
    wanted = softmax(net(pixels(net.tasks[1], 70), "signs", 2))
    np.testing.assert_allclose(
        [list(r["probabilities"].values()) for r in found], wanted, atol=1e-5
    )
    assert [row["label"] for row in found] == list(map(str, wanted.argmax(1)))
    assert found[-1]["path"] == "photos/69.png"
    for flag in ("--level=1", "--budget=30%"):
        assert rows(f"predict {model} --task=1 {flag} photos/00.png")[0]["level"] == 1


def test_the_library_takes_a_network_and_arrays():
    net = network("paper")
    images = pixels(net.tasks[0])
    [row] = predict(net, images[0] / 255, "pets", level=1)
    assert row["path"] is None
    assert list(row["probabilities"]) == list(net.tasks[0].classes)
    wanted = softmax(net(images, "pets", 1))[0]
    np.testing.assert_allclose(list(row["probabilities"].values()), wanted, atol=1e-5)


@pytest.mark.parametrize("model", ["run", "bundle"])
def test_several_tasks_decode_each_image_once(rows, monkeypatch, model):
    alone = [rows(f"predict {model} --task={task} photos") for task in ("pets", "signs")]
    decoded, decode = [], inputs.decode
    monkeypatch.setattr(inputs, "decode", lambda *given: decoded.append(1) or decode(*given))
    assert rows(f"predict {model} photos") == [r for pair in zip(*alone, strict=True) for r in pair]
    assert len(decoded) == 70
    found = rows(f"predict {model} --task=signs --task=1 --task=2 --level=1 photos/00.png")
    assert [(row["task"], row["level"]) for row in found] == [("signs", 1), ("pets", 1)]


def test_a_budget_holds_the_tasks_together(rows):
    budget = f"--budget={network('paper').cost('pets', 2).bytes}"
    assert [row["level"] for row in rows(f"predict bundle --task=1 {budget} photos/00.png")] == [2]
    assert [row["level"] for row in rows(f"predict bundle {budget} photos/00.png")] == [1, 1]


def test_there_is_no_label_below_the_confidence(rows):
    plain = rows("predict bundle --task=signs photos")
    best = [max(row["probabilities"].values()) for row in plain]
    least = sorted(best)[30]
    found = rows(f"predict bundle --task=signs --min_confidence={least!r} photos")
    assert sum(row["label"] is None for row in found) == 30
    for row, before, confidence in zip(found, plain, best, strict=True):
        assert row == (before if confidence >= least else before | {"label": None})


def test_the_library_takes_a_generator_of_anything(folder):
    file, told = folder / "photos/00.png", []
    given = [file, file.read_bytes(), b"no image", Image.open(file), np.array(Image.open(file))]
    with pytest.raises(DvnError, match="image 3: cannot read"):
        predict(folder / "bundle", iter(given))
    found = predict(
        folder / "bundle", iter(given), 2, skip_unreadable=True, progress=lambda *a: told.append(a)
    )
    assert [row["path"] for row in found] == [str(file), None, None, None]
    assert all(row["probabilities"] == pytest.approx(found[0]["probabilities"]) for row in found)
    assert told[-1] == ("predicting", 5, 5)


def test_rows_are_printed_a_page_at_a_time(rows, monkeypatch, capsys):
    whole = rows("predict bundle photos")
    monkeypatch.setattr(console, "PAGE_ROWS", 7)
    assert rows("predict bundle photos") == whole

    def failing():
        yield from whole[:10]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        console.print_pages(failing(), True, {})
    assert json.loads(capsys.readouterr().out + "]") == whole[:7]
    console.print_pages(iter([]), True, {})
    assert json.loads(capsys.readouterr().out) == []


def test_plan_takes_its_options(rows):
    options = "--priorities=pets=2 --min_accuracy=75% --max_milliseconds=1e9"
    [row] = rows(f"plan bundle --budget=1MB --tasks=pets {options}")
    assert (row["level"], row["accuracy"]) == (2, 0.8)
    assert row["total_bytes"] == network("paper").cost("pets", 2).bytes


@pytest.mark.slow
def test_profile_measures_every_level(rows):
    found = rows("profile run --runs=3")
    assert [(row["task"], row["level"]) for row in found] == list(ACCURACIES)
    for row in found:
        assert 0 < row["milliseconds"] <= row["p95_milliseconds"]
        assert row["weight_bytes"] < row["bytes"] < row["process_bytes"] < 200 * 2**20


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("info nowhere", "does not exist"),
        ("predict bundle --task=pets", "at least one image"),
        ("predict bundle --task=pets --task=cars photos", "got 'cars'"),
        ("predict bundle --min_confidence=80 photos", "from 0 to 1; got 80"),
        ("predict bundle --task=pets --level=1 --budget=1MB photos", "not both"),
        ("predict bundle --task=pets run/run.json", "cannot read"),
        ("predict run --task=pets --budget=1kB photos", "least budget"),
        ("info ~nosuchuser/x", "does not exist"),
        ("predict ~nosuchuser/x photos", "does not exist"),
        ("plan run", "give a budget"),
        ("plan run --budget=big", "got 'big'"),
        ("plan run --budget=1MB --priorities=pets", "NAME=NUMBER"),
        ("plan run --budget=1MB --min_accuracy=high", "got 'high'"),
        ("plan bundle --budget=1MB --max_milliseconds=1e-9", "the quickest"),
        ("profile bundle --threads=0", "threads must be"),
        ("export run", "--out"),
        ("export bundle --out=out", "is a bundle"),
        ("export run --out=run --format=bundle", "is a run"),
    ],
)
def test_a_mistake_gets_a_message(rows, capsys, line, message):
    assert dispatch(line.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_converters_print_nothing(folder, tmp_path):
    images = pixels(network("paper").tasks[1], 100)
    np.savez(tmp_path / "signs.npz", images=images, labels=np.arange(100) % 4)
    flags = f"--format=litert --quantize=int8 --task=signs={tmp_path}/signs.npz --level=1 --json"
    done = python("-m", "dvn_tf", "export", folder / "run", f"--out={tmp_path}", *flags.split())
    assert {"before", "after"} <= json.loads(done.stdout)[0].keys()
    assert "Held out" in done.stderr
    assert "XNNPACK" not in done.stderr and "fully_quantize" not in done.stderr


WITHOUT_TENSORFLOW = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("tensorflow", "keras"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
from dvn_tf.cli.main import dispatch
print([dispatch(line.split()) for line in sys.argv[1:]])
"""


@pytest.mark.slow
def test_these_need_no_tensorflow(rows):
    lines = ["info run", "plan run --budget=1MB", "predict bundle --task=pets photos/00.png"]
    lines += ["predict bundel photos", "profile run"]
    done = python("-c", WITHOUT_TENSORFLOW, *lines)
    assert "photos/00.png" in done.stdout and done.stdout.endswith("[0, 0, 0, 2, 2]\n")
    assert "bundel does not exist" in done.stderr and "needs TensorFlow" in done.stderr


def test_predict_names_every_unreadable_photo_and_can_skip_them(rows, tmp_path, capsys):
    for name in ("a.jpg", "b.jpg", "c.raw"):
        (tmp_path / name).write_text("no image")
    line = f"predict bundle --task=pets photos/00.png {tmp_path}"
    assert dispatch(line.split()) == 2
    said = capsys.readouterr().err
    assert all(name in said for name in ("a.jpg", "b.jpg", "c.raw"))
    assert [row["path"] for row in rows(f"{line} --skip_unreadable")] == ["photos/00.png"]


@pytest.mark.slow
def test_the_worked_example_goes_from_photos_to_a_shrinking_budget(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for name, low in [
        ("signs/stop", 0),
        ("signs/go", 128),
        ("weather/fog", 0),
        ("weather/sun", 128),
    ]:
        (tmp_path / name).mkdir(parents=True)
        for index in range(20):
            image = rng.integers(low, low + 128, (8, 8, 3), np.uint8)
            Image.fromarray(image).save(f"{name}/{index}.png")
    train = "train --task=signs=signs --task=weather=weather --run_dir=run"
    assert dispatch(f"{train} --backbone=wrn-8-1 --epochs=1 --image_size=8".split()) == 0
    assert dispatch(["export", "run", "--format=bundle", "--out=bundle"]) == 0
    lines = python(ROOT / "docs/shrinking_budget.py", "bundle", "signs/go/0.png").stdout
    assert "signs, level 1" in lines and "weather, level 1" in lines
    assert "least budget" in lines
    assert "weather" not in lines.rpartition("30%")[2]
