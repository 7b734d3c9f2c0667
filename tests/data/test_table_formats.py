"""Lists with several columns, aligned columns, JSON maps and workbooks."""

import json

import openpyxl
import pytest

from dvn_tf.data import load_data
from dvn_tf.errors import DvnError

LABELS = dict(enumerate(["cat"] * 3 + ["polar bear"] * 3))
NAMES = {f"{n}.png": label for n, label in LABELS.items()}
NUMBERS = {str(n): n // 3 for n in LABELS}
CLASSES = ["cat", "polar bear"]
OBJECTS = [{"file": name, "label": label} for name, label in NAMES.items()]
ROWS = [["file", "label"], *map(list, NAMES.items())]


@pytest.fixture
def folder(tmp_path, paint):
    for number in LABELS:
        paint(tmp_path / f"set/images/{number}.png", number)
    return tmp_path / "set"


def lines(pattern, header=""):
    rows = (pattern.format(n=n, c=c, k=n // 3, h=n % 2) for n, c in LABELS.items())
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (lines("{n}.png   {c:12} x", "path    label        note"), ""),
        (lines("{n}.png          {c}", "file name   class name"), ""),
        (lines('{n}.png "{c}" x', "Labels of May\n\npath label note"), ""),
        (lines("{c:>12} {n:>4}", "       label   id\n------------ ----"), ""),
        (lines("{n}.png        {c}", "path    note label"), ""),
        (lines("{n}.png\t\t{c}", "path\t\t\tlabel"), ""),
        (lines("{n}.png {c}", "path label"), ""),
        (lines("{n}.png  {k}  {c}", "path  kind  animal"), ",label=animal"),
        (lines("{n}.png, {h}, {c}"), ",label=2"),
        (lines("{n}.png\t{c}\t1"), ",label=1"),
        (lines('{n}.png {h} "{c}"'), ",label=2"),
        (lines("{n}.png {h} {k}"), ",label=2,class_names=cat+polar bear"),
    ],
)
def test_columns_without_a_delimiter_or_a_header(folder, seen, text, options):
    (folder / "labels.txt").write_text(text)
    assert seen(load_data(f"{folder}{options}")) == LABELS


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (lines("{n}.png {h} {k}"), "", 'label=1 for "0" or ,label=2'),
        (lines("{n}.png kind{k} place{h}"), "", 'label=2 for "place0"'),
        (lines("{n}.png {h} {k}"), ",label=3", "has 2 after each path; got 3"),
        (lines("{n}.png {k} x", "path      label note") + "\n9.png x", "", "line 8"),
    ],
)
def test_unclear_columns_are_refused(folder, text, options, message):
    (folder / "labels.txt").write_text(text)
    with pytest.raises(DvnError, match=message):
        load_data(f"{folder}{options}")


MAPS = {
    "names": NAMES,
    "stems": {str(n): label for n, label in LABELS.items()},
    "lists of one": {name: [label] for name, label in NAMES.items()},
    "objects": {name: {"label": label, "by": "me"} for name, label in NAMES.items()},
    "a list for each class": {c: [n for n in NAMES if NAMES[n] == c] for c in CLASSES},
    "FiftyOne": {"classes": CLASSES, "labels": NUMBERS | {"9": None}},
    "FiftyOne with confidences": {
        "classes": CLASSES,
        "labels": {n: {"label": k, "confidence": 1} for n, k in NUMBERS.items()},
    },
    "FiftyOne without classes": {"classes": None, "labels": NAMES},
    "id2label": {"id2label": dict(enumerate(CLASSES)), "labels": NUMBERS},
    "pairs": {"labels": ROWS[1:]},
    "rows": ROWS,
    "a wrapped list": {"version": 1, "images": OBJECTS},
    "columns": {"file": list(NAMES), "label": list(NAMES.values())},
    "two lists": {"images": list(NAMES), "labels": list(NAMES.values())},
    "pandas": {"file": dict(enumerate(NAMES)), "label": LABELS},
}


@pytest.mark.parametrize("name", MAPS)
def test_json_maps(folder, seen, name):
    (folder / "labels.json").write_text(json.dumps(MAPS[name]))
    (folder / "class_names.json").write_text('{"0": "cat", "1": "polar bear"}')
    assert seen(load_data(folder)) == LABELS


def test_a_json_map_for_each_part(folder, seen):
    parts = {"train": dict(ROWS[2:-1]), "test": dict([ROWS[1], ROWS[-1]])}
    (folder / "labels.json").write_text(json.dumps(parts))
    assert seen(load_data(folder), "held_out") == {0: "cat", 5: "polar bear"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"0.png": "cat", "1.png": "cat", "0.png": "dog"}', 'gives "0.png" two'),
        ('{"classes": ["a", "b"], "labels": {"0": 1, "1": 2}}', "position in the list .* has 2"),
        ('{"classes": ["a", "b"], "labels": {"0": 1, "1": -1}}', "position in the list .* has -1"),
        ('{"classes": ["a", "b"], "labels": {"0": 1, "1": "n/a"}}', "has n/a"),
    ],
)
def test_faults_in_a_json_map(folder, text, message):
    (folder / "labels.json").write_text(text)
    with pytest.raises(DvnError, match=message):
        load_data(folder)


def save(path, merged=(), **sheets):
    workbook = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for area in merged:
            sheet.merge_cells(area)
    workbook.save(path)


@pytest.mark.parametrize(
    "book",
    [
        {"labels": [["Photos of May"], [], *([None, *row] for row in ROWS)]},
        {"labels": ROWS[1:]},
        {"labels": [["id", "label"], *([float(n), c] for n, c in LABELS.items())]},
        {"labels": ROWS, "merged": ["B2:B4", "B5:B7"]},
        {"notes": [["Read me"]], "legend": [["id", "class"], [0, "x"]], "labels": ROWS},
        {"may": ROWS[:3], "june": [row[::-1] for row in [ROWS[0], *ROWS[3:]]]},
    ],
)
def test_workbooks(folder, seen, book):
    save(folder / "labels.xlsx", **book)
    (folder / "~$labels.xlsx").write_text("Excel's lock")
    assert seen(load_data(folder)) == seen(load_data(folder / "labels.xlsx")) == LABELS


def test_sheets_give_the_parts(folder, seen):
    save(folder / "a.xlsx", Train=[ROWS[0], *ROWS[2:]], Test=ROWS[:2])
    assert seen(load_data(folder), "held_out") == {0: "cat"}


def test_a_csv_comes_before_the_workbook_and_the_map_beside_it(folder, seen):
    (folder / "labels.csv").write_text(lines("{n}.png,{c}", "file,label"))
    save(folder / "train.xlsx", old=[ROWS[0], ["0.png", "dog"]])
    (folder / "labels.json").write_text('{"0.png": "dog"}')
    (folder / "test_settings.json").write_text('{"flip": true, "crop": true}')
    assert seen(load_data(folder)) == LABELS


def test_class_folders_come_before_json_maps_of_the_same_classes(pets):
    before = load_data(pets).fingerprint
    for name, numbers in (("train", range(7)), ("test", range(7, 10))):
        listed = {kind: [f"{kind}/{n}" for n in numbers] for kind in ("cat", "dog")}
        (pets / f"{name}.json").write_text(json.dumps(listed))
    (pets / "names.json").write_text('{"1": "cat", "2": "dog"}')
    assert load_data(pets).fingerprint == before


@pytest.mark.parametrize("name", ["labels.xls", "labels.ods", "labels.xlsx"])
def test_a_workbook_that_cannot_be_read_is_named(folder, name):
    (folder / name).write_text("something else")
    with pytest.raises(DvnError, match=rf"{name}.*Save it"):
        load_data(folder)
