import csv
import json
from pathlib import Path

import numpy as np
import pytest

from dvn_tf.data import load_data
from dvn_tf.errors import DvnError

NAMES = ("miner", "rust", "scab")
ROWS = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 1, 1], [0, 0, 0]] * 4
SETS = [[name for name, on in zip(NAMES, row, strict=True) if on] for row in ROWS]
IMAGES = np.arange(24, dtype=np.uint8)[:, None, None, None] * np.ones((8, 8, 3), np.uint8)
HEADER = "file,miner,rust,scab"


def flags(off="0", on="1", rows=ROWS):
    return [",".join(on if mark else off for mark in row) for row in rows]


def quoted(text):
    return '"' + text.replace('"', '""') + '"'


FORMS = {
    "digits": (HEADER, flags()),
    "floats": (HEADER, flags("0.0", "1.0")),
    "true": (HEADER, flags("False", "TRUE")),
    "yes": (HEADER, flags("no", "Yes")),
    "blank for no": (HEADER, flags("")),
    "beside a grade": (
        HEADER + ",grade",
        [f"{row},{2 if n < 3 else 1}" for n, row in enumerate(flags())],
    ),
    "roboflow": (
        "filename, miner, rust, scab, Unlabeled",
        flags(" 0", " 1", [[*row, not any(row)] for row in ROWS]),
    ),
    **{
        f"parted by {mark!r}": ("file,labels", [quoted(mark.join(names)) for names in SETS])
        for mark in (" ", "|", ";", ",", ", ", " | ")
    },
    "lists": ("file,labels", [quoted(str(names)) for names in SETS]),
    "numpy's lists": ("file,labels", [quoted(str(np.array(names))) for names in SETS]),
    "label studio": (
        "image,annotation_id,annotator,disease",
        [
            "7,1," + quoted(json.dumps({"choices": names}) if len(names) > 1 else "".join(names))
            for names in SETS
        ],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_several_labels_are_read_without_an_option(table, rows_of, form):
    path = table(*FORMS[form])
    for source in (path, Path(path).parent):
        data = load_data(source)
        assert (data.target, data.classes, rows_of(data)) == ("labels", NAMES, ROWS)
        assert data.train.labels.dtype == np.float32
    trained = load_data(path, classes=NAMES[::-1], target="labels", for_evaluation=True)
    assert rows_of(trained) == [row[::-1] for row in ROWS]


def test_a_row_for_each_label(table, rows_of):
    path = Path(table("", []))
    rows = [f"{n}.png,{name} leaf" for n, names in enumerate(SETS) for name in names]
    path.write_text("\n".join(["file,label", *rows]))
    data = load_data(path)
    assert data.classes == ("miner leaf", "rust leaf", "scab leaf")
    assert rows_of(data) == [row for row in ROWS if any(row)]
    assert "rows that repeat an earlier row" not in data.left_out


def test_label_studio_tells_no_choice_from_a_skipped_photo(table, rows_of):
    def result(names):
        return [{"from_name": "d", "type": "choices", "value": {"choices": names}}] * bool(names)

    tasks = [
        {"data": {"image": f"{n}.png"}, "annotations": [{"result": result(names)}]}
        for n, names in enumerate(SETS)
    ]
    tasks[-1]["annotations"][0]["was_cancelled"] = True
    tasks[-2]["annotations"] = []
    path = Path(table("", [], "export.json"))
    path.write_text(json.dumps(tasks))
    data = load_data(path)
    assert (rows_of(data), data.left_out) == (ROWS[:-2], {"rows with no label": 2})


@pytest.mark.parametrize(
    "classes",
    [
        ["polar bear", "brown bear", "cat"],
        ["hot dog", "dog", "cat"],
        ["apple", "rotten apple", "pear", "rotten pear"],
        [f"{rank} of {suit}" for rank in "AKQ" for suit in ("hearts", "clubs", "spades")] + ["x"],
        ["tench, Tinca tinca", "crane", "crane, bird"],
        ["animal|cat", "animal|dog", "plant|fern"],
    ],
)
def test_a_name_with_a_separator_is_one_class(table, classes):
    data = load_data(table("file,label", map(quoted, (classes * 8)[:24])))
    assert (data.target, data.classes) == ("class", tuple(sorted(classes)))


def test_a_label_need_not_occur_alone(table):
    cells = ["rust", "scab", "rust scab", "miner rust"] * 6
    assert load_data(table("file,labels", cells)).classes == NAMES


def test_options_settle_the_kind(table, rows_of):
    one_hot = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 0]] * 6
    path = table(HEADER, flags(rows=one_hot))
    assert load_data(path).target == "class"
    assert rows_of(load_data(path, target="labels")) == one_hot
    assert rows_of(load_data(path, label="scab+miner")) == [row[::-2] for row in one_hot]
    assert rows_of(load_data(path, label="rust", target="labels")) == [r[1:2] for r in one_hot]
    path = table(*FORMS["parted by ' '"])
    assert "miner rust" in load_data(path, target="class").classes
    assert rows_of(load_data(path, classes="miner+rust")) == [row[:2] for row in ROWS]


def test_a_blank_row_among_zeros_was_not_labelled(table, rows_of):
    assert rows_of(load_data(table(HEADER, [*flags()[:-1], ",,"]))) == ROWS[:-1]


@pytest.mark.parametrize(
    ("header", "cells", "options", "message"),
    [
        (HEADER + ",mould", [row + ",0" for row in flags()], {}, '"mould" never occurs'),
        (HEADER, [*flags()[:5], "0,maybe,1", *flags()[6:]], {}, 'line 7 .* "maybe"'),
        (HEADER, flags(), {"label": "miner+rost"}, 'lacks "rost"'),
        (HEADER, flags(), {"label": "miner+miner"}, "one column of its own"),
        (HEADER, flags(), {"target": "class"}, "one label; line 5"),
        (HEADER, flags(), {"target": "many"}, "target must be"),
        (HEADER, flags(), {"classes": ["rust", "mould"], "target": "labels"}, 'lacks "mould"'),
        (HEADER, flags(), {"classes": NAMES, "label": "miner+rust"}, 'without "scab"'),
        (HEADER, flags(), {"cost": "mould:20"}, 'cost= must name .* got "mould"'),
        (HEADER, flags(), {"cost": "rust"}, "such as defect:20"),
        (HEADER, flags(), {"cost": "rust:0"}, "above 0"),
        (*FORMS["lists"], {"classes": NAMES[:2], "target": "labels"}, 'unknown "scab"'),
        ("file,labels", [quoted(str(row)) for row in ROWS], {"target": "labels"}, "names of"),
    ],
)
def test_faults_are_named(table, header, cells, options, message):
    with pytest.raises(DvnError, match=message):
        load_data(table(header, cells), **options)


def test_strata_are_the_rarest_labels():
    data = load_data((IMAGES, ROWS))
    images = data.train + data.held_out
    expected = [0, 1, 2, 0, 2, 3] * 4
    reds = images.take(np.arange(24))[:, 0, 0, 0]
    assert images.strata.tolist() == [expected[red] for red in reds]
    assert images.strata.dtype == np.int32
    assert np.bincount(data.held_out.strata).tolist() == [2, 1, 2, 1]


@pytest.mark.parametrize("seed", range(12))
def test_rare_labels_always_keep_a_training_image(seed):
    rows = np.random.RandomState(seed).random_sample((12, 20)) < 0.12
    data = load_data((IMAGES[:12], rows[:, rows.any(axis=0)]), seed=seed)
    assert data.train.labels.any(axis=0).all()
    assert len(data.held_out)


def test_from_python(rows_of, tmp_path):
    import tensorflow as tf

    from dvn_tf.data.batches import training_batches

    dataset = tf.data.Dataset.from_tensor_slices((IMAGES, np.float32(ROWS)))
    for source in ((IMAGES, ROWS), dataset, dataset.batch(5)):
        data = load_data(source, class_names=NAMES)
        assert (data.classes, rows_of(data)) == (NAMES, ROWS)
    np.savez(tmp_path / "a.npz", x=IMAGES, y=ROWS, class_names=NAMES)
    for source in ((IMAGES, SETS), tmp_path / "a.npz"):
        assert (load_data(source).classes, rows_of(load_data(source))) == (NAMES, ROWS)
    again = load_data(data, classes=NAMES[::-1], target="labels", image_size=4)
    assert rows_of(again) == [row[::-1] for row in ROWS]
    batches = training_batches({"a": load_data(data, crop=False)}, batch_size=4, seed=0)
    images, labels = next(batches.as_numpy_iterator())["a"]
    assert labels.tolist() == [ROWS[red] for red in images[:, 0, 0, 0]]


def test_costs_are_kept_and_change_no_fingerprint(pets):
    plain, data = load_data(pets), load_data(f"{pets},cost=cat:20+dog:2.5")
    assert data.costs == {"cat": 20, "dog": 2.5}
    assert (data.fingerprint, plain.costs) == (plain.fingerprint, {})
    assert load_data(data.source).costs == load_data(data, image_size=4).costs == data.costs
    assert load_data(load_data(plain, cost={"dog": 3}).source).costs == {"dog": 3}
    in_memory = load_data((IMAGES, ["a:1", "b"] * 12), cost="a:1:5")
    assert load_data(in_memory, image_size=4).costs == {"a:1": 5}
    with pytest.raises(DvnError, match='got "cow"'):
        load_data(plain, cost="cow:2")


def test_the_leaves(shared):
    leaves, names = shared / "photos/leaves", ("miner", "rust", "phoma", "cercospora")
    data = load_data(f"{leaves},label={'+'.join(names)},limit=50,group_by=none", image_size=16)
    rows = csv.DictReader((leaves / "test.csv").read_text().splitlines())
    assert data.classes == names
    assert data.held_out.labels.tolist() == [[int(row[name]) for name in names] for row in rows]
