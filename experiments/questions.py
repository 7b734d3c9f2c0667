"""Measures "none of these", several labels, a number, and classes that are added later.

    python -m experiments.questions PHOTOS --work=FOLDER [--part=PART...] [--backbone=NAME]

PHOTOS has flowers, trash and steel, with class folders in train/ and test/, and leaves, with its
two tables. Runs in `--work` that have finished are not trained again. The parts are:

    unknown   The share of each task's own test photos, and of the other sets', that it turns away.
    leaves    Four diseases and a severity from one model, in float32 and as one int8 file.
    added     Each class in turn is left out, and then added from 20 photos.
"""

import shutil
import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from absl import app, flags

import dvn_tf as dvn
from experiments import tables

SETS = ("flowers", "trash", "steel")
DISEASES = "miner+rust+phoma+cercospora"
ADDED_PHOTOS = 20
Line = list[object]


def unknown(photos: Path, work: Path, backbone: str) -> Iterator[Line]:
    """Each line is a model and a level, with the mean over the tasks."""
    run, sources = work / "three", {name: str(photos / name) for name in SETS}
    levels = sorted({row["level"] for row in dvn.train(sources, run, pretrained=backbone)})
    bundle = work / "three-int8"
    dvn.export_model(run, bundle, format="bundle", quantize="int8")
    yield ["model", "level", *(f"own, {name}" for name in SETS), "others"]
    for name, model in (("float32", run), ("int8", bundle)):
        for level in levels[1:]:
            shares = {}
            for shown in SETS:
                rows = dvn.predict(model, photos / shown / "test", level=level)
                for task in SETS:
                    labels = [row["label"] for row in rows if row["task"] == task]
                    shares[task, shown] = labels.count(None) / len(labels)
            others = statistics.mean(share for (a, b), share in shares.items() if a != b)
            yield [name, level, *(f"{shares[task, task]:.1%}" for task in SETS), f"{others:.1%}"]


def leaves(photos: Path, work: Path, backbone: str) -> Iterator[Line]:
    """Each line is a model and a level."""
    folder, run = photos / "leaves", work / "leaves"
    sources = {
        "diseases": f"{folder},label={DISEASES}",
        "severity": f"{folder},label=severity,target=number",
    }
    scored = {"float32": dvn.train(sources, run, pretrained=backbone)}
    dvn.export_model(
        run, work / "leaves-int8", format="litert", together=True, quantize="int8", level=2
    )
    scored["int8"] = [row | {"level": 2} for row in dvn.evaluate(work / "leaves-int8", run=run)]
    yield ["model", "level", "mean F1", "mean absolute error"]
    for name, rows in scored.items():
        errors = {row["level"]: row["mae"] for row in rows if "mae" in row}
        for row in (row for row in rows if "f1" in row):
            yield [name, row["level"], f"{row['f1']:.3f}", f"{errors[row['level']]:.3f}"]


def added(photos: Path, work: Path, backbone: str) -> Iterator[Line]:
    """The top level's mean recall over all classes, on the test photos."""
    yield ["task", "classes in turn", "added later", "trained on everything"]
    for name in SETS[:2]:
        classes = sorted(path.name for path in (photos / name / "train").iterdir())
        old, new, everything = {}, {}, {}
        for left_out in classes:
            base = work / "added" / name / left_out
            others = {each: None for each in classes if each != left_out}
            old[left_out] = _subset(photos / name, base / "old", others)
            new[left_out] = _subset(photos / name, base / "new", {left_out: ADDED_PHOTOS})
            everything[left_out] = _subset(
                photos / name, base / "all", others | {left_out: ADDED_PHOTOS}
            )
        runs = [work / "added" / f"{name}-{step}" for step in ("old", "later", "all")]
        dvn.train(old, runs[0], pretrained=backbone)
        dvn.extend(runs[0], new, runs[1], add_classes=True)
        dvn.train(everything, runs[2], pretrained=backbone)
        means = []
        for run in runs[1:]:
            rows = dvn.evaluate(run, dict.fromkeys(classes, str(photos / name / "test")))
            top = {row["task"]: row["balanced_accuracy"] for row in rows}
            means.append(f"{statistics.mean(top.values()):.1%}")
        yield [name, len(classes), *means]


def _subset(source: Path, folder: Path, counts: Mapping[str, int | None]) -> str:
    """A source with the first training photos of each of these classes, and two test photos."""
    for name, count in counts.items():
        for part, most in (("train", count), ("test", 2)):
            (folder / part / name).mkdir(parents=True, exist_ok=True)
            for photo in sorted((source / part / name).iterdir())[:most]:
                shutil.copy(photo, folder / part / name)
    return str(folder)


PARTS = {part.__name__: part for part in (unknown, leaves, added)}


def main(argv: Sequence[str]) -> None:
    """Prints a table for each part."""
    if len(argv) != 2:
        raise app.UsageError("give one folder of photo sets")
    backbone = flags.FLAGS.backbone
    for part in flags.FLAGS.part:
        work = Path(flags.FLAGS.work) / backbone
        header, *lines = PARTS[part](Path(argv[1]).resolve(), work, backbone)
        print(tables.markdown(list(map(str, header)), lines), end="\n\n", flush=True)


if __name__ == "__main__":
    flags.DEFINE_string("work", None, "A folder for the runs.", required=True)
    flags.DEFINE_multi_enum("part", list(PARTS), list(PARTS), "The parts to measure.")
    flags.DEFINE_string("backbone", "mobilenetv4-small", "The pretrained trunk.")
    app.run(main)
