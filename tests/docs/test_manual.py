import re

import numpy as np
import pytest
from PIL import Image

import dvn_tf as dvn
from dvn_tf.storage import runs
from experiments import estimates
from experiments.scenario import SMOKE
from experiments.scenarios import SCENARIOS
from tests import graphs, toys
from tests.docs.pages import follow
from tests.export.networks import ROOT
from tests.pretrained import dinov2_reference
from tests.pretrained.timm_reference import write_seeded
from tests.training.test_adding_classes import photos
from tests.training.test_questions import tinted

CHEAPER = {"--pretrained=mobilenetv4-small": "--pretrained=weights --image_size=16"}
PHOTOS = {"flowers": ["daisy", "roses"], "trash": ["glass", "paper"]}


@pytest.mark.slow
def test_the_researchers_tutorial(tmp_path, monkeypatch, capsys):
    (tmp_path / "dvn_tf").symlink_to(ROOT / "dvn_tf")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dvn, "train", toys.tiny_for(SMOKE.backbone))
    monkeypatch.setattr(estimates, "_step_seconds", lambda *_: 1.0)
    with graphs.optimised(False):
        names = follow("docs/tutorial-research.md", monkeypatch)
    assert min(row["low"] for row in names["rows"]) > 1 / 5, "it must beat guessing"
    assert [row["units"] for row in names["rows"]] == [[1], [1, 2]] * 2
    assert "tuned_heads" in (tmp_path / "runs/comparison.html").read_text()
    page = (tmp_path / "runs/reproduce/results/results.md").read_text()
    for method in [*(run.method for run in SCENARIOS["j1"].runs), "mine:tuned_heads"]:
        assert re.search(rf"^\| {method} \| [1–] \| [\d,]+ \|", page, re.M)
    assert "| the top level beats mine:tuned_heads |" in page and "mean nothing" in page
    plots = {path.name for path in tmp_path.glob("runs/reproduce/results/figures/*")}
    assert plots == {"j1-smoke-densities.png", "j1-smoke-curves.png", "j1-smoke-sizes.png"}
    assert len(re.findall(r", seed \d .* about ", capsys.readouterr().out)) == 9 * 3


@pytest.fixture
def two_tasks(tmp_path, monkeypatch):
    """The current folder, with weights, and each task's labelled and unlabelled photos."""
    for seed, (task, names) in enumerate(PHOTOS.items()):
        images, labels = toys.shades(2, (16, 16, 3), 50, seed, names)
        for number, (image, label) in enumerate(zip(images, labels, strict=True)):
            folder = (
                tmp_path / "photos" / (f"{task}/{label}" if number < 20 else f"{task}-unlabelled")
            )
            folder.mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(folder / f"{number}.jpg")
    monkeypatch.chdir(tmp_path)
    write_seeded(tmp_path / "weights")


@pytest.mark.slow
@pytest.mark.usefixtures("quick_runs", "two_tasks")
def test_the_guide_to_microcontrollers(tmp_path, monkeypatch, capsys):
    names = follow("docs/microcontrollers.md", monkeypatch, CHEAPER)
    assert len(re.findall(r"all\.tflite +100\.0% \(.*\) +4 ", capsys.readouterr().out)) == 2
    assert 0 < (tmp_path / "board/all.tflite").stat().st_size <= names["flash"] <= 1_000_000
    assert '"daisy"' in (tmp_path / "board/all.c").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("quick_runs", "two_tasks")
def test_the_guide_to_unlabelled_photos(tmp_path, monkeypatch):
    dinov2_reference.write_seeded(tmp_path / "teacher")
    cheaper = {old: f"{new} --teacher=teacher --units=2" for old, new in CHEAPER.items()}
    follow(
        "docs/unlabelled.md", monkeypatch, cheaper | {"--level=2": "--level=1"}, "## What it gains"
    )
    first, second = (runs.read_record(f"runs/{name}") for name in ("taught", "corrected"))
    assert [(each.task, each.photos) for each in first.teaching] == [("flowers", 30), ("trash", 30)]
    # Nobody has checked the table, so the teacher labels its photos again.
    assert second.data["trash"].train == 16
    assert second.teaching[0].model_labelled == first.teaching[1].model_labelled > 4
    assert (tmp_path / "board-taught/all.tflite").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("two_tasks")
def test_the_engineers_tutorial(tmp_path, monkeypatch, capsys):
    follow("docs/tutorial-device.md", monkeypatch, CHEAPER)
    shown = capsys.readouterr().out
    assert (tmp_path / "device/all.tflite").stat().st_size <= 1_000_000
    assert len(re.findall(r"all\.tflite +100\.0% \(.*\) +4 +100\.0% +\d +0", shown)) == 2
    assert re.search(r"^photos/flowers/daisy/0.jpg +flowers: daisy \d+%", shown, re.M)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_runs")
def test_the_guide_to_labels_and_numbers(tmp_path, monkeypatch, capsys):
    images, flags, number = tinted(80, seed=0)
    (folder := tmp_path / "photos/leaves/images").mkdir(parents=True)
    lines = ["file,miner,rust,phoma,cercospora,severity"]
    for at, image in enumerate(images):
        Image.fromarray(image).save(folder / f"{at:04}.jpg")
        labels = ",".join(str(int(flag)) for flag in (*flags[at], *~flags[at]))
        lines.append(f"images/{at:04}.jpg,{labels},{(number[at] - 900) / 50:.1f}")
    (folder.parent / "train.csv").write_text("\n".join(lines))
    monkeypatch.chdir(tmp_path)
    write_seeded(tmp_path / "weights")
    follow("docs/guide-labels-and-numbers.md", monkeypatch, CHEAPER)
    shown = capsys.readouterr().out
    names = np.array(["miner", "rust", "phoma", "cercospora"])[np.r_[flags[1], ~flags[1]]]
    assert f"diseases: {names.tolist()}" in shown
    severity = float(re.search(r"^severity: (.*)", shown, re.M)[1])
    assert severity == pytest.approx((number[1] - 900) / 50, abs=0.7)
    assert len(list(tmp_path.glob("looked/*.jpg"))) == 2


@pytest.mark.slow
@pytest.mark.usefixtures("quick_runs")
def test_the_guide_to_inspecting_parts(tmp_path, monkeypatch, capsys):
    photos(tmp_path / "photos/steel", ["red", "green"])
    (tmp_path / "photos/steel/red").rename(tmp_path / "photos/steel/scratches")
    photos(tmp_path / "photos/new", ["green"], count=2, seed=1)
    photos(tmp_path / "photos/later", ["blue"])
    photos(tmp_path / "photos/recent", ["red", "green", "blue"], seed=2)
    (tmp_path / "photos/recent/red").rename(tmp_path / "photos/recent/scratches")
    monkeypatch.chdir(tmp_path)
    write_seeded(tmp_path / "weights")
    follow("docs/guide-inspecting-parts.md", monkeypatch, CHEAPER)
    assert dvn.load("runs/more").tasks[0].classes == ("green", "scratches", "blue")
    assert len(list(tmp_path.glob("looked/*.jpg"))) == 2
    assert dvn.evaluate("device", run="runs/steel")[0]["accuracy"] == 1
    assert (tmp_path / "device-more/defect/labels.txt").read_text().split()[-1] == "blue"
    assert "int8 --task=defect=PHOTOS_OF_EVERY_CLASS --out" in capsys.readouterr().out


def test_the_readme_has_the_tutorials_commands_and_outputs():
    readme, tutorial = (
        (ROOT / p).read_text("utf-8") for p in ("README.md", "docs/tutorial-device.md")
    )
    lines = "".join(re.findall(r"^```\w*\n(.*?)^```", readme, re.DOTALL | re.M)).splitlines()
    assert sum(line.startswith("dvn ") for line in lines) == 3
    assert set(lines) <= set(tutorial.splitlines())


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs/reference.md").read_text("utf-8")
    assert {*dvn.__all__, "layers", "Runtime"} == set(re.findall(r"^::: .*\.(\w+)$", page, re.M))
