"""Runs of the first release, whose sources a new run would read in another way."""

import json
import zipfile

import pytest
from PIL import Image

import dvn_tf as dvn
from dvn_tf.storage import digests
from dvn_tf.training.run import Run
from tests import toys

ROWS = [
    {"c": c, "k": k, "i": i, "n": 3 * k + i} for k, c in enumerate(["cat", "dog"]) for i in range(3)
]
# Each layout's files, with a table's line or an image's red, and its fingerprint in that release.
LAYOUTS = {
    "classes named like shards": ({"part_{k}/{i}.jpg": 0}, "29c08dbc05d813202d8c0d204c8126c9"),
    "lists beside class folders": (
        {"{c}/{i}.jpg": 0, "{c}/v{i}.jpg": 100}
        | {"train.txt": "{c}/{i}.jpg {k}", "val.txt": "{c}/v{i}.jpg {k}"},
        "589ed6ffd5b0129e9cedb736a5411583",
    ),
    "classes named like parts": (
        {"train/{n}.jpg": 0, "test/{n}.jpg": 100, "bus/{n}.jpg": 200},
        "0e04afb261245a7b835354512abff36b",
    ),
}


def build(folder, layout):
    for pattern, content in layout.items():
        for row in ROWS:
            path = folder / pattern.format(**row)
            path.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, int):
                Image.new("RGB", (8, 8), (content + row["n"], 1, 2)).save(path, "PNG")
            else:
                path.write_text("\n".join(content.format(**each) for each in ROWS))
    return folder


def train(source, run):
    return dvn.train({"a": source}, run, backbone=toys.BACKBONE, units=1, **toys.QUICK)


def as_first_stored(run, **changes):
    record = json.loads((run / "run.json").read_text())
    entry = record["data"]["a"]
    del entry["read_as"]
    record["format_version"], entry["flip"] = 1, True
    entry |= {"source": entry["source"].replace(",labels_from=folder", ""), **changes}
    (run / "run.json").write_text(json.dumps(record))


@pytest.fixture
def trains_on(monkeypatch, tmp_path):
    """Stops a run as it starts its steps, and gives its data's fingerprint."""

    def stop(run, *_):
        raise InterruptedError(run.data["a"].fingerprint)

    def fingerprint(source):
        with pytest.raises(InterruptedError) as stopped:
            train(source, tmp_path / "run")
        return stopped.value.args[0]

    monkeypatch.setattr(Run, "_train", stop)
    return fingerprint


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_same_command_continues_on_the_same_images(name, tmp_path, trains_on):
    layout, first = LAYOUTS[name]
    folder = build(tmp_path / "set", layout)
    trains_on(f"{folder},labels_from=folder")
    as_first_stored(tmp_path / "run")
    assert [trains_on(folder), trains_on(folder)] == [first, first]


def test_a_reading_that_is_gone_is_named(tmp_path, trains_on, caplog):
    folder = build(tmp_path / "set", {"a_train/{c}/{i}.jpg": 0, "a_test/{c}/{i}.jpg": 100})
    trains_on(folder)
    as_first_stored(tmp_path / "run", fingerprint="of the classes a_train and a_test")
    with pytest.raises(dvn.DvnError, match="has changed"):
        train(folder, tmp_path / "run")
    assert "train in a new run_dir" in caplog.text


@pytest.mark.slow
def test_a_finished_run_is_scored_on_the_images_that_it_held_out(tmp_path):
    files = {"train/{c}/{i}.jpg": 0, "test/{n}.jpg": 100, "test.txt": "test/{n}.jpg {c}"}
    folder, run = build(tmp_path / "set", files), tmp_path / "run"
    assert len(dvn.load_data(folder).held_out) == 6
    (trained,) = train(f"{folder},labels_from=folder", run)
    as_first_stored(run)
    with zipfile.ZipFile(run / "model.keras") as model:
        members = {name: model.read(name) for name in model.namelist() if name != digests.MEMBER}
    with zipfile.ZipFile(run / "model.keras", "w") as model:
        for name, content in members.items():
            model.writestr(name, content)
    (row,) = dvn.evaluate(run)
    assert (row["accuracy"], row["examples"], row["seen"]) == (trained["accuracy"], 2, 0)
