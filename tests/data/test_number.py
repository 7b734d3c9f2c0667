import csv

import numpy as np
import pytest

from dvn_tf.data import load_data
from dvn_tf.errors import DvnError

IMAGES = np.arange(24, dtype=np.uint8)[:, None, None, None] * np.ones((8, 8, 3), np.uint8)


@pytest.mark.parametrize(
    ("delimiter", "cells", "values"),
    [
        (",", ["0", "-1.5", "2e3", ".25"], [0, -1.5, 2000, 0.25]),
        (",", ["1.125", "2.375"], [1.125, 2.375]),
        (",", ['"1,234.5"', '"2,000"'], [1234.5, 2000]),
        (",", ['"1,5"', "2"], [1.5, 2]),
        (";", ["1,5", "1,125", "\u22123"], [1.5, 1.125, -3]),
        (";", ["1.234,5", "2.000"], [1234.5, 2000]),
        (";", ["0.125", "1.125"], [0.125, 1.125]),
        (";", ["1\u00a0234,5", "1'000"], [1234.5, 1000]),
    ],
)
def test_numbers_as_people_write_them(table, rows_of, delimiter, cells, values):
    path = table(f"file{delimiter}weight", cells * 4, delimiter=delimiter)
    data = load_data(f"{path},target=number")
    assert (data.target, data.classes) == ("number", ("weight",))
    assert rows_of(data) == [[value] for value in values * 4]
    assert data.train.labels.dtype == np.float32


@pytest.mark.parametrize(
    ("header", "cells", "options", "message"),
    [
        ("file,w", ["1", "2", "heavy"], {}, 'line 4 .* "heavy"'),
        ("file,w", ["1", "2", "NaN"], {}, 'line 4 .* "NaN"'),
        ("file,w", ["1", "1e99"], {}, 'line 3 .* "1e99"'),
        ("file,w", ["1", "3 4"], {}, 'line 3 .* "3 4"'),
        ("file,w", ["950", '"1,200"'], {}, "line 3 .* 1.2 or 1200"),
        ("file;w", ["950", "1.200"], {}, "line 3 .* 1.2 or 1200"),
        ("file;w", ["1.5", "2,5"], {}, "one decimal mark; line 2 .* line 3"),
        ("file,w,note", ["3,a", "2,a", "3,5,a"], {"label": "w"}, "line 4 .* quotation marks"),
        ("file,w,note", ["3,a", "2,a", "3,5,"], {"label": "w"}, "line 4 .* quotation marks"),
        ("file,w", ["3", "3.0"], {}, '"w" is 3 for every training image'),
        ("file,w", ["1", "2"], {"cost": "w:2"}, "Remove cost="),
        ("file,w", ["1", "2"], {"classes": "1"}, "classes= does not apply"),
        ("file,a,b", ["1,0", "0,1"], {"label": "a+b"}, "one label column"),
        ("file,class_id", ["1", "2"], {"classes": ["age"]}, 'lacks "age"'),
    ],
)
def test_faults_are_named(table, header, cells, options, message):
    path = table(header, cells * 4, delimiter=header[4])
    with pytest.raises(DvnError, match=message):
        load_data(path, target="number", **options)


def test_a_trained_task_finds_its_column(table, rows_of):
    path = table("file,label,age", [f"cat,{age}" for age in range(23)] + ["cat,"])
    data = load_data(path, classes=["age"], target="number", for_evaluation=True)
    assert rows_of(data) == rows_of(load_data(data.source)) == [[age] for age in range(23)]
    assert data.left_out == {"rows with no label": 1}


def test_folders_named_by_number(tmp_path, paint, rows_of):
    for red in range(8):
        paint(tmp_path / f"ages/{9 if red < 4 else 10.5}/{red}.png", red)
    assert rows_of(load_data(tmp_path / "ages", target="number")) == [[9]] * 4 + [[10.5]] * 4


def test_from_python(rows_of):
    import tensorflow as tf

    values = np.arange(24) / 4
    dataset = tf.data.Dataset.from_tensor_slices((IMAGES, values))
    for source in ((IMAGES, values), (IMAGES, values[:, None]), dataset, dataset.batch(5)):
        data = load_data(source, target="number")
        assert (data.classes, rows_of(data)) == (("value",), values[:, None].tolist())
    assert rows_of(load_data(data, image_size=4)) == rows_of(data)
    with pytest.raises(DvnError, match="image 3 has nan"):
        load_data((IMAGES, np.where(values == 0.75, np.nan, values)), target="number")


@pytest.mark.parametrize(
    ("values", "sizes"),
    [(range(24), [6] * 4), ([0] * 20 + [1, 2, 3, 4], [20, 4]), ([5] * 23 + [1], [1, 23])],
)
def test_strata_are_quantile_bins(values, sizes):
    data = load_data((IMAGES, list(values)), target="number")
    images = data.train + data.held_out
    assert np.bincount(images.strata).tolist() == sizes
    assert (np.diff(images.strata[np.argsort(images.labels[:, 0])]) >= 0).all()


def test_the_leaves(shared):
    table = shared / "photos/leaves/test.csv"
    source = f"{table.parent},label=severity,target=number,limit=50,group_by=none"
    rows = csv.DictReader(table.read_text().splitlines())
    expected = [[int(row["severity"])] for row in rows]
    assert load_data(source, image_size=16).held_out.labels.tolist() == expected
