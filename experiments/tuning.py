"""Tuning the shared trunk, against the frozen trunk, private blocks and separate networks.

    python -m experiments.tuning FOLDER... [--only=RUN...] [--timm_python=PYTHON]

Each folder has class folders, of which the usual 20% are held out from every run:

    frozen      `dvn train --tune=never`
    shared      `dvn train --tune=always`: all tasks tune one trunk
    unguarded   the same with `--unknown=0`, so that no penalty holds the features
    private     `dvn extend --replace --tune=always` on the frozen run, for one task at a time
    separate    timm's whole MobileNetV2, fine-tuned for each task

All but the first take five to ten minutes each, for two tasks of 2,500 photos. The rows go to
experiments/results/tuning.jsonl. With no folder, nothing is run.
"""

import statistics
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

import dvn_tf as dvn
from experiments import photos, rows, tables

RUNS = "frozen", "shared", "unguarded", "private", "separate"
RESULTS = rows.RESULTS / "tuning.jsonl"
BACKBONE = "mobilenetv4-small"


def link_split(folder: Path, into: Path) -> Path:
    """A folder of links, with our own split as train/ and test/."""
    data = dvn.load_data(folder, image_size=32)
    for part, split in (("train", data.train), ("test", data.held_out)):
        for number, (name, label) in enumerate(zip(split.names, split.labels, strict=True)):
            link = into / folder.name / part / data.classes[label] / f"{number}{Path(name).suffix}"
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(name)
    return into / folder.name


def measure(run: str, folders: Sequence[Path], scratch: Path) -> list[rows.Row]:
    """A run's rows. `stored` counts the parameters of all its tasks and levels together."""
    if run == "separate":
        found = photos.timed([flags.FLAGS.timm_python, photos.PEER, "tuned", *folders])
        return [row | {"stored": sum(each["parameters"] for each in found)} for row in found]
    tasks, model = {folder.name: folder for folder in folders}, scratch / f".{run}"
    if run == "private":
        measure("frozen", folders, scratch)
        model = scratch / ".frozen"
        for number, (name, folder) in enumerate(tasks.items()):
            parent, model = model, scratch / f".private{number}"
            found = dvn.extend(parent, {name: folder}, model, replace=True, tune="always")
        found = list({row["task"]: row for row in found}.values())
    else:
        tune = "never" if run == "frozen" else "always"
        unknown = 0.0 if run == "unguarded" else None
        found = dvn.train(tasks, model, pretrained=BACKBONE, tune=tune, unknown=unknown)
    stored = sum(weight.numpy().size for weight in dvn.load(model).weights)
    names = "task", "level", "parameters", "accuracy", "examples", "turned_away"
    return [
        {name: row[name] for name in names}
        | {"stored": stored, "others_turned_away": _turned_away(model, row, folders)}
        for row in found
    ]


def _turned_away(model: Path, row: rows.Row, folders: Sequence[Path]) -> float | None:
    """The share of some test photos of the other tasks that this task and level turns away."""
    others = [p for f in folders if f.name != row["task"] for p in sorted(f.glob("test/*/*"))[::3]]
    answers = dvn.predict(model, others, row["task"], level=row["level"]) if others else []
    return statistics.fmean(each["label"] is None for each in answers) if answers else None


def table(measured: Sequence[rows.Row]) -> str:
    """One line for each run and level."""
    tasks = list(dict.fromkeys(row["task"] for row in measured))
    cells = {(row["run"], row["level"], row["task"]): row["accuracy"] for row in measured}
    sizes = {(row["run"], row["level"]): (row["parameters"], row["stored"]) for row in measured}

    def turned_away(line: tuple[str, int]) -> list[str]:
        found = [r for r in measured if (r["run"], r["level"]) == line and "turned_away" in r]
        own = [row["turned_away"] / row["examples"] for row in found]
        others = [share for row in found if (share := row["others_turned_away"]) is not None]
        pairs = (own, ".1%"), (others, ".0%")
        return [format(statistics.fmean(shares), spec) if shares else "–" for shares, spec in pairs]

    lines = (
        [
            *(*line, *(f"{size / 1e6:.2f}M" for size in sizes[line])),
            *(f"{100 * cells[*line, t]:.1f}" if (*line, t) in cells else "–" for t in tasks),
            *turned_away(line),
        ]
        for line in sorted(sizes, key=lambda line: (RUNS.index(line[0]), line[1]))
    )
    first, last = ["run", "level", "its parameters", "stored in all"], ["own", "others"]
    return tables.markdown([*first, *tasks, *(f"{each} turned away" for each in last)], lines)


def main(argv: Sequence[str]) -> None:
    """Runs, and prints the table."""
    with tempfile.TemporaryDirectory() as name:
        folders = [link_split(Path(each).expanduser().resolve(), Path(name)) for each in argv[1:]]
        for run in flags.FLAGS.only if folders else ():
            new = [{"run": run} | row for row in measure(run, folders, Path(name))]
            rows.write(RESULTS, [row for row in rows.read(RESULTS) if row["run"] != run] + new)
    print(table(rows.read(RESULTS)))


if __name__ == "__main__":
    flags.DEFINE_multi_enum("only", list(RUNS), RUNS, "The runs to do.")
    flags.DEFINE_string("timm_python", sys.executable, "One that has timm and scikit-learn.")
    app.run(main)
