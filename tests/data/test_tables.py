import shutil

import pytest

from dvn_tf.data import load_data
from dvn_tf.data.readers import read_source
from dvn_tf.data.source import parse_source
from dvn_tf.errors import DvnError
from dvn_tf.spec.progress import silent

CLEAN = """path,label,split
img/a 1.png,007,train
img/é.png,NA,train
img/c.png,café,train
img/d.png,NA,test
"""
VARIANTS = {
    "clean": CLEAN.encode(),
    "semicolons": CLEAN.replace(",", ";").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "sep line": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "title": ('Photos, "spring"; label\n,,\n' + CLEAN).encode(),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "backslashes": CLEAN.replace("/", "\\").encode(),
    "spaces": CLEAN.replace(",", " ,\u00a0").encode(),
    "other names": CLEAN.replace("path,label,split", "File Name,CLASS,Subset").encode(),
    "index column": "".join(f",{line}\n" for line in CLEAN.splitlines()).encode(),
    "decomposed accents": CLEAN.replace("é", "e\u0301").encode(),
    "kept as text": CLEAN.replace("007", '="007"').encode(),
    "no extensions": CLEAN.replace(".png", "").encode(),
    "repeated row": (CLEAN + "./img/c.png,café,TRAIN\n").encode(),
    "no header": CLEAN.partition("\n")[2].encode(),
    "joined tables": (CLEAN * 2).encode(),
}


@pytest.fixture
def table(tmp_path, paint):
    for red, name in enumerate(["a 1", "é", "c", "d"]):
        paint(tmp_path / f"set/img/{name}.png", red)
    (tmp_path / "set/labels.csv").write_bytes(CLEAN.encode())
    return tmp_path / "set/labels.csv"


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_result(table, seen, name):
    table.write_bytes(VARIANTS[name])
    data = load_data(table)
    assert seen(data, "train") == {0: "007", 1: "NA", 2: "café"}
    assert seen(data, "held_out") == {3: "NA"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "must have a header"),
        ("path,label\n", "found none"),
        (CLEAN.partition("\n")[2].replace(".png", ""), "header row with a path column"),
        (CLEAN.replace("split", "class"), 'has "label", "class". Choose one'),
        (CLEAN.replace("img/é.png", ""), "needs a path; line 3"),
        (CLEAN.replace("test", "later"), 'line 5 .* has "later"'),
        (CLEAN.replace("café", "café, noir"), "line 4 .* quotation marks"),
        (CLEAN.replace("café", '"café'), "line 4 .* quotation marks"),
        (CLEAN + "img/c.png,NA,train\n", "an image has one label; line 6"),
        (CLEAN.replace("img/", "pics/x"), "root=FOLDER"),
        (CLEAN.replace("c.png", "gone.png"), 'gone.png": no such file'),
    ],
)
def test_faults_are_named(table, text, message):
    table.write_bytes(text.encode())
    with pytest.raises(DvnError, match=message):
        load_data(table)


def test_options_name_the_columns_and_the_root(tmp_path, table):
    other = tmp_path / "other.txt"
    other.write_bytes(CLEAN.replace("path,label,split", "Bild,Art,Teil").encode())
    options = f"root={table.parent},path_column=Bild,label=art,split_column=Teil"
    assert load_data(f"{other},{options}").fingerprint == load_data(table).fingerprint


def test_a_table_is_found_in_a_folder_or_an_archive(tmp_path, table):
    archive = shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "set")
    assert len({load_data(source).fingerprint for source in (table, table.parent, archive)}) == 1


def test_rewritten_numbers_stay_text_with_a_warning(table, caplog):
    table.write_bytes(CLEAN.replace("007", "7.0").encode())
    assert "7.0" in load_data(table).classes
    assert 'each of "7.0" is a class' in caplog.text


def write_pets(path, cell, header="path,label", notes=()):
    names = [(kind, number) for kind in ("cat", "dog") for number in range(10)]
    rows = [
        f"{cell.format(f'{kind}/{number}')},{kind}{dict(notes).get(at, '')}"
        for at, (kind, number) in enumerate(names)
    ]
    path.write_text("\n".join([header, *rows]))
    return path


@pytest.mark.parametrize("cell", ["{}.png", "{}", "/pets/{}.png", "C:\\me\\pets\\{}.png"])
def test_images_are_found_in_the_one_place_where_they_are(pets, seen, cell):
    assert seen(load_data(write_pets(pets.parent / "t.csv", cell))) == seen(load_data(pets))


@pytest.mark.parametrize("cell", ["pets/{}.png", "{}.png", "https://example.org/media/{}.png"])
def test_namesakes_are_not_taken_for_missing_images(pets, cell):
    (pets / "cat/3.png").unlink()
    with pytest.raises(DvnError, match=r'1 unreadable:\s.*cat/3.png": no such file'):
        load_data(write_pets(pets.parent / "t.csv", cell))


@pytest.mark.parametrize(
    ("header", "notes", "warning"),
    [
        ("path,label,note", {2: ',"', 3: ",a", 4: ',"'}, "2 lines that look like rows"),
        ("path,label,,", {2: ", tabby"}, "columns with no name"),
    ],
)
def test_what_stray_marks_hide_gets_a_warning(pets, caplog, header, notes, warning):
    load_data(write_pets(pets / "t.csv", "{}.png", header, notes))
    assert warning in caplog.text


def test_an_encoding_is_named_and_can_be_chosen(pets, caplog):
    rows = "path,label\ncat/1.png,кот\ncat/2.png,кот\ndog/1.png,пёс\n"
    (table := pets / "t.csv").write_bytes(rows.encode("cp1251"))
    assert "windows-1252" in load_data(table).layout and "encoding=" in caplog.text
    data = load_data(table, encoding="Windows-1251")
    assert data.classes == load_data(data.source).classes == ("кот", "пёс")
    with pytest.raises(DvnError, match="must be text in utf-8"):
        load_data(table, encoding="utf8")
    table.write_bytes("path,label\ncat/1.png,café\n".encode() + "cat/2.png,café".encode("cp1252"))
    with pytest.raises(DvnError, match="one encoding"):
        load_data(table)


def test_each_row_carries_its_group(pets):
    (pets / "t.csv").write_text("path,label,Patient\ndog/1.png,b,p2\ncat/1.png,a,p1\ncat/2.png,a,")
    source = parse_source(f"{pets},group=patient")
    assert parse_source(str(source)) == source
    assert read_source(source, (), silent).groups == ["p1", "", "p2"]
    assert read_source(parse_source(str(pets / "t.csv")), (), silent).groups is None
    with pytest.raises(DvnError, match=r'group= must be a column.*"Patient"'):
        load_data(pets, group="video")
    with pytest.raises(DvnError, match="group= does not apply"):
        load_data(pets / "cat", group="patient")


def test_spellings_of_a_group_are_one_group(pets, caplog):
    cells = ["7", "7.0", "007", "P1", "p1", "70", "7.5", ""]
    notes = {at: f",{cell}" for at, cell in enumerate(cells)}
    table = write_pets(pets / "t.csv", "{}.png", "path,label,g", notes)
    groups = read_source(parse_source(f"{table},group=g"), (), silent).groups
    assert groups[:8] == ["7", "7", "7", "P1", "P1", "70", "7.5", ""]
    assert "13 of 20 rows" in caplog.text


def test_a_group_column_that_groups_nothing_is_named(pets, caplog):
    table = write_pets(pets / "t.csv", "{}.png", "path,label,patient")
    with pytest.raises(DvnError, match=r"group= column .* is empty"):
        load_data(table, group="patient")
    load_data(table, group="path")
    assert "keeps nothing together" in caplog.text


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        ("cat cat CAT cat. ｃａｔ dog", ("cat", "dog")),
        ("7 7 7.0 ７ 007 007", ("007", "7")),
        ("a a A A Ab AB", ("A", "AB", "Ab", "a")),
    ],
)
def test_spellings_of_a_label_are_one_class(pets, labels, classes):
    rows = [f"cat/{at}.png,{label}" for at, label in enumerate(labels.split())]
    (pets / "t.csv").write_text("\n".join(["path,label", *rows]), "utf-8")
    assert load_data(pets / "t.csv").classes == classes
