"""Small copies of the layouts in which people get their data.

A layout is {pattern: content}. A pattern is written for each class {c}, with its number {k}, and
each image {i}; {n} counts all six. An image's red value tells its true class and its role.
"""

import json
import logging
import shutil

import pytest

from dvn_tf.data import load_data
from dvn_tf.data.readers.names import label_in
from dvn_tf.errors import DvnError
from dvn_tf.spec.progress import silent
from dvn_tf.spec.settings import Settings
from dvn_tf.training.sources import training_data

TRAIN, HELD, OTHER = 0, 100, 200
PETS, NUMBERS = ("cat", "dog"), ("0", "1")
ROWS = [
    {"c": c, "k": k, "j": 1 - k, "i": i, "n": 3 * k + i, "h": (3 * k + i) % 2}
    for k, c in enumerate(PETS)
    for i in range(3)
]


def rows(header, row):
    return "\n".join([header, *(row.format(**values) for values in ROWS)]).lstrip()


def studio(image, *extra):
    def task(path, *choices):
        result = [{"from_name": "pet", "type": "choices", "value": {"choices": choices}}]
        annotation = {"was_cancelled": not choices, "result": result if choices else []}
        return {"id": 1, "data": {"image": path}, "annotations": [annotation]}

    tasks = [task(image.format(**values), values["c"]) for values in ROWS]
    return json.dumps([*tasks, task("/data/upload/1/skipped.jpg", *extra)])


DOGS_VS_CATS = {
    "train/{c}.{i}.jpg": TRAIN,
    "test1/{n}.jpg": OTHER,
    "sampleSubmission.csv": rows("id,label", "{n},0"),
}
OXFORD = {
    "images/images/{c}_{i}.jpg": TRAIN,
    "images/images/{c}_{i}.mat": "",
    "annotations/annotations/trimaps/{c}_{i}.png": OTHER,
    "annotations/annotations/xmls/{c}_{i}.xml": "<a> </a>",
    "annotations/annotations/trainval.txt": rows("", "{c}_{i} {k} 1 1"),
}
EDGE_IMPULSE = {"training/{c}.3fa{i}.ingestion-7b.jpg": TRAIN, "testing/{c}.{i}.jpg": HELD}
HAM = {
    "HAM_images_part_{h}/ISIC_{n}.jpg": TRAIN,
    "ham_images_part_{h}/ISIC_{n}.jpg": TRAIN,
    "HAM_metadata.csv": rows("lesion_id,image_id,dx,dataset", "L{i},ISIC_{n},{c},vienna"),
    "hmnist_8_8_L.csv": rows("pixel0,pixel1,label", "9,9,{k}"),
}
FLAT = {"img/{n}.jpg": TRAIN}
CROSSING = {"labels.csv": rows("file,label", "{n}.jpg,{c}")}
READ = {
    "Dogs vs. Cats": (DOGS_VS_CATS, ",labels_from=file_name"),
    "Oxford Pets": (OXFORD, ",labels_from=file_name"),
    "Edge Impulse": (EDGE_IMPULSE, ",labels_from=file_name"),
    "HAM10000": (HAM, ",label=dx"),
    "HAM10000's table": (HAM, "/HAM_metadata.csv,label=dx"),
    "GTSRB on Kaggle": (
        {
            **dict.fromkeys(["Train/{k}/{i}.png", "train/{k}/{i}.png"], TRAIN),
            **dict.fromkeys(["Test/{n}.png", "test/{n}.png"], HELD),
            "Meta/{k}.png": OTHER,
            "Train.csv": rows("ClassId,Path", "{k},Train/{k}/{i}.png"),
            "Test.csv": rows("ClassId,Path", "{k},Test/{n}.png"),
            "Meta.csv": "Path,ClassId\nMeta/0.png,0\nMeta/1.png,1",
        },
        "",
        NUMBERS,
    ),
    "GTSRB": (
        {
            "GTSRB/Final_Training/Images/0000{k}/0000{i}.ppm": TRAIN,
            "GTSRB/Final_Training/Images/0000{k}/GT.csv": "Filename;ClassId\n00000.ppm;0",
            "GTSRB/Final_Test/Images/0000{n}.ppm": HELD,
            "GTSRB/Final_Test/Images/GT-final_test.test.csv": rows("Filename", "0000{n}.ppm"),
            "GT-final_test.csv": rows("Filename;Width;ClassId", "0000{n}.ppm;8;{k}"),
        },
        "",
        ("00000", "00001"),
    ),
    "CUB-200": (
        {
            "CUB/images/{c}/{i}.jpg": TRAIN,
            "CUB/images.txt": rows("", "{n} {c}/{i}.jpg"),
            "CUB/parts/parts.txt": "1 back",
            "segmentations/{c}/{i}.png": OTHER,
        },
    ),
    "a copy among the classes": ({"{c}/{i}.jpg": TRAIN, "pets/{c}/{i}.jpg": TRAIN},),
    "a copy beside itself": ({"pets/{c}/{i}.jpg": TRAIN, "data/pets/{c}/{i}.jpg": TRAIN},),
    "a copy among the parts": (
        {
            f"{top}{p}/{{c}}/{{i}}.jpg": r
            for top in ("", "x/")
            for p, r in [("train", 0), ("val", HELD)]
        },
    ),
    "notes among the classes": ({"{c}/{i}.jpg": TRAIN, "docs/a.md": "", "unlabeled/1.jpg": OTHER},),
    "a part among the classes": ({"{c}/{i}.jpg": TRAIN, "test/{c}/{i}.jpg": HELD},),
    "shards of class folders": ({"batch_{h}/{c}/{i}.jpg": TRAIN},),
    "parts with a prefix": ({"a_train/a_train/{c}/{i}.jpg": TRAIN, "a_test/{c}/{i}.jpg": HELD},),
    "an unlabelled test folder": ({"train/{c}/{i}.jpg": TRAIN, "test/unknown/{n}.jpg": OTHER},),
    "Kaggle": (
        {
            "train_images/{n}.png": TRAIN,
            "test_images/{n}.png": OTHER,
            "train.csv": rows("id_code,label", "{n},{c}"),
            "test.csv": rows("id_code", "{n}"),
            "sample_submission.csv": rows("id_code,label", "{n},cat"),
        },
    ),
    "a table for each part": (
        {
            "train/{n}.png": TRAIN,
            "valid/{n}.png": HELD,
            **dict.fromkeys(["trainLabels.csv", "val_labels.csv"], rows("id,label", "{n},{c}")),
            "classes.csv": "name,label\ncat,0\ndog,1",
        },
    ),
    "Hugging Face": (
        {
            "data/train/{n}.png": TRAIN,
            "data/validation/{n}.png": HELD,
            "data/train/metadata.jsonl": rows("", '{{"file_name": "{n}.png", "label": "{c}"}}'),
            "data/validation/metadata.csv": rows("file_name,label", "{n}.png,{c}"),
        },
    ),
    "Roboflow": (
        {
            "train/{n}.jpg": TRAIN,
            "valid/{n}.jpg": HELD,
            "train/_classes.csv": rows("filename, Unlabeled, cat, dog", "{n}.jpg, 0, {j}, {k}"),
            "valid/_classes.csv": rows("filename, dog, cat", "{n}.jpg, {k}, {j}"),
        },
    ),
    "ISIC": (
        {
            "ISIC_Training_Input/ISIC_Training_Input/I_{n}.jpg": TRAIN,
            "ISIC_Training_GroundTruth.csv": rows(
                "image,cat,dog,UNK", "I_{n},{j}.0,{k}.00e+00,0.0"
            ),
            "ISIC_Training_Metadata.csv": rows("image,age,sex", "I_{n},5{i},male"),
        },
    ),
    "a class called Y": (FLAT | {"t.csv": rows("id,X,Y,Z", "{n},{j},{k},0")}, "", ("X", "Y")),
    "Label Studio's uploads": (
        {"pics/a {n}.jpg": TRAIN, "e.json": studio("/data/upload/1/0a1b2c3{n}-a_{n}.jpg")},
    ),
    "Label Studio's local files": (
        {"{c}/a {i}.jpg": TRAIN, "e.json": studio("/data/local-files/?d=x/{c}/a%20{i}.jpg")},
        "/e.json",
    ),
    "Label Studio's CSV": (
        FLAT | {"e.csv": rows("annotator,id,ocr,pet", "1,{i},s3://bucket/{n}.jpg?key=1,{c}")},
        "/e.csv,path_column=ocr",
    ),
    "Caffe": (
        {
            "train/n{k}/a {i}.jpg": TRAIN,
            "val/{n}.jpg": HELD,
            "meta/train.txt": rows("", "n{k}/a {i}.jpg {k}"),
            "meta/val.txt": rows("", "{n}.jpg\t{k}"),
            "meta/test.txt": rows("", "{n}.jpg"),
        },
        "",
        NUMBERS,
    ),
    "numbers with names": (FLAT | {"l.txt": rows("", "{n}.jpg {k}")}, ",class_names=cat+dog"),
    "faults in unused columns": (
        FLAT | {"t.csv": rows("id,label,usage,note", "{n},{c},Casual,a").replace(",a", ",a, b", 2)},
    ),
    "bare names in class folders": (
        {"x/{c}/{i}.jpg": TRAIN, "t.csv": rows("file,label", "{i}.jpg,{c}")},
        "/t.csv",
    ),
    "a table in a folder of its own": (
        FLAT | {"masks/{n}.png": OTHER, "labels/t.csv": rows("id,label", "{n},{c}")},
        "/labels/t.csv",
    ),
    "a lone table outside the folders": (
        {"x/{k}/{n}.jpg": TRAIN, "test.csv": rows("id,label", "{n},{c}")},
    ),
    "a table beside train/": ({"train/{c}/{n}.jpg": TRAIN, "t.csv": rows("id,label", "{n},{k}")},),
    "a table across numbered folders": ({"cam{h}/{n}.jpg": TRAIN} | CROSSING,),
    "a label file for each image": ({"images/{n}.jpg": TRAIN, "labels/{n}.txt": "{c}\n"},),
    "classes named like shards": (
        {"part_{k}/{i}.jpg": TRAIN},
        ",labels_from=folder",
        ("part_0", "part_1"),
    ),
}
REFUSED = {
    "Dogs vs. Cats": (DOGS_VS_CATS, "labels_from=file_name"),
    "Oxford Pets": (OXFORD, "labels_from=file_name"),
    "Edge Impulse": (EDGE_IMPULSE, "labels_from=file_name"),
    "HAM10000": (HAM, '"dx".*label=NAME'),
    "masks that may be a class": (
        {"{c}_images/{i}.jpg": TRAIN, "masks/{n}.png": OTHER},
        '"masks" seem .*labels_from=folder',
    ),
    "shards": ({"part_{h}/{n}.jpg": TRAIN}, "labels_from=folder"),
    "folds": ({"fold{h}/train/{c}/1.jpg": 0, "fold{h}/val/{c}/1.jpg": 0}, "give it as the source"),
    "parts of each class": ({"{c}_train/{i}.jpg": 0, "{c}_test/{i}.jpg": 0}, "seem to be parts"),
    "a table across folders": ({"x{h}/{n}.jpg": 0, "y/1.png": 0} | CROSSING, "labels_from=folder"),
    "two tables": (FLAT | CROSSING | {"b.csv": rows("id,label", "{n},{h}")}, "Give one of them"),
    "a faulty held-out table": (
        FLAT | CROSSING | {"val.csv": rows("id,label", "x{n},{c}")},
        "none of the files of .*val.csv",
    ),
    "namesakes": ({"a/{n}.jpg": TRAIN, "img/{n}.jpg": OTHER} | CROSSING, "a/0.jpg.*img/0.jpg"),
    "several numbers": (FLAT | {"train.txt": rows("", "{n}.jpg {k}") + " 0"}, "line 6"),
    "a share in a column": (FLAT | {"t.csv": rows("id,a,b", "{n},{j},{k}") + ".5"}, '"1.5"'),
    "a shifted row": (
        FLAT | {"t.csv": rows("id,title,label,note", "{n},t,{c},x").replace(",t,", ",t, u,", 1)},
        "line 2 .* quotation marks",
    ),
    "boxes": ({"images/{n}.jpg": 0, "labels/{n}.txt": "{k} .5 .5 .1 .1"}, "object detection"),
    "several archives": ({"train.zip": "", "test1.zip": ""}, '"test1.zip", "train.zip". Unpack'),
    "no images": ({"data/train-{n}.parquet": ""}, r"6 \.parquet"),
}


@pytest.fixture
def build(tmp_path, paint):
    def write(layout):
        for pattern, content in layout.items():
            for values in ROWS:
                path = tmp_path / "set" / pattern.format(**values)
                path.parent.mkdir(parents=True, exist_ok=True)
                if isinstance(content, int):
                    paint(path, content + values["n"])
                else:
                    path.write_text(content.format(**values) if "{" in pattern else content)
        return tmp_path / "set"

    return write


@pytest.mark.parametrize("name", READ)
def test_a_layout_gives_its_images_labels_and_parts(build, seen, name):
    layout, options, classes = READ[name] + ("", PETS)[len(READ[name]) - 1 :]
    data = load_data(f"{build(layout)}{options}")
    roles = {TRAIN, HELD} & set(layout.values())
    assert seen(data) == {role + row["n"]: classes[row["k"]] for role in roles for row in ROWS}
    assert len(data.train) + len(data.held_out) == len(roles) * len(ROWS)
    assert data.split_made or min(seen(data, "held_out")) == HELD > max(seen(data, "train"))
    again = load_data(data.source, classes=data.classes, for_evaluation=True)
    assert again.held_out_digest == data.held_out_digest


@pytest.mark.parametrize("name", REFUSED)
def test_a_doubtful_layout_is_refused_with_the_remedy(build, name):
    layout, message = REFUSED[name]
    with pytest.raises(DvnError, match=message):
        load_data(build(layout))


@pytest.mark.parametrize(
    ("classes", "options"),
    [(("bus", "labels", "train"), ""), (("bus", "test", "train"), ",labels_from=folder")],
)
def test_a_train_among_buses_is_a_class_and_so_are_its_fellows(build, classes, options):
    folder = build({f"{name}/{{n}}.jpg": 10 * at for at, name in enumerate(classes)})
    assert load_data(f"{folder}{options}").classes == classes
    assert len(load_data(folder, classes=classes, for_evaluation=True).held_out) == 18


def test_a_folder_that_holds_only_an_archive_is_that_archive(tmp_path, pets):
    shutil.make_archive(tmp_path / "download/archive", "zip", pets)
    assert load_data(tmp_path / "download").fingerprint == load_data(pets).fingerprint


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("great_dane_107.jpg", "great_dane"),
        ("St. Bernard (2).JPG", "St. Bernard"),
        ("cat7.png", "cat"),
        ("grade_2_0041.png", "grade_2"),
        ("cat_20240101_120000.jpg", "cat"),
        ("cat_9f3a7c1e.jpg", "cat"),
        ("cat_1_jpg.rf.0a1b.jpg", "cat"),
        ("class1.0.jpg", "class1"),
        ("3_12.jpg", "3"),
        ("IMG_0001.jpg", ""),
        ("12.jpg", ""),
    ],
)
def test_the_class_in_a_name(name, label):
    assert label_in(name) == label


def test_training_says_how_each_source_was_read(build, caplog):
    caplog.set_level(logging.INFO)
    folder = build(FLAT | {"t.csv": rows("id,label", "{n},{c}").removesuffix("dog")})
    training_data({"pets": folder}, Settings(), silent)
    assert (
        f'Task "pets" was read from the table "{folder}/t.csv" (utf-8, labels from "label", '
        f'images found in "{folder}/img").\n'
        "  classes (training images): cat (2), dog (1)\n"
        "  parts: train 5; training on 3 and holding out 2, drawn from train\n"
        "  pixels: The whole photo is resized to 8 × 8 pixels.\n"
        "  left out: 1 rows with no label; 1 images that no table labels"
    ) in caplog.messages
