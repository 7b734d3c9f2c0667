"""The tuned level, against the frozen ones and against fine-tuning a separate, whole network.

    python -m experiments.tuning FOLDER... [--only=RUN...] [--timm_python=PYTHON]

Each folder has class folders, of which the usual 20% are held out from both runs. A run takes about
five minutes for 2,500 photos. The rows go to experiments/results/tuning.jsonl.
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

import dvn_tf as dvn
from experiments import photos, rows, tables

OURS, WHOLE = RUNS = "tune=always", "a whole network"
RESULTS = rows.RESULTS / "tuning.jsonl"


def link_split(folder: Path, into: Path) -> Path:
    """A folder of links, with our own split as train/ and test/."""
    data = dvn.load_data(folder, image_size=32)
    for part, split in (("train", data.train), ("test", data.held_out)):
        for number, (name, label) in enumerate(zip(split.names, split.labels, strict=True)):
            link = into / folder.name / part / data.classes[label] / f"{number}{Path(name).suffix}"
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(name)
    return into / folder.name


def table(measured: Sequence[rows.Row]) -> str:
    """One line for each run and level."""
    tasks = list(dict.fromkeys(row["task"] for row in measured))
    cells = {(row["run"], row["level"], row["task"]): row["accuracy"] for row in measured}
    sizes = {(row["run"], row["level"]): row["parameters"] for row in measured}
    lines = (
        [
            *(*line, f"{sizes[line] / 1e6:.2f}M"),
            *(f"{100 * cells[*line, t]:.1f}" if (*line, t) in cells else "–" for t in tasks),
        ]
        for line in sorted(sizes, key=lambda line: (RUNS.index(line[0]), line[1]))
    )
    return tables.markdown(["run", "level", "parameters", *tasks], lines)


def main(argv: Sequence[str]) -> None:
    """Runs, and prints the table."""
    for given in argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            folder = link_split(Path(given).expanduser().resolve(), Path(scratch))
            for run in flags.FLAGS.only:
                if run == OURS:
                    new = photos.ours([folder], "--pretrained=mobilenetv2", "--tune=always")
                else:
                    new = photos.timed([flags.FLAGS.timm_python, photos.PEER, "tuned", folder])
                kept = [
                    r for r in rows.read(RESULTS) if (r["run"], r["task"]) != (run, folder.name)
                ]
                rows.write(RESULTS, kept + [{"run": run} | row for row in new])
    print(table(rows.read(RESULTS)))


if __name__ == "__main__":
    flags.DEFINE_multi_enum("only", list(RUNS), RUNS, "The runs to do.")
    flags.DEFINE_string("timm_python", sys.executable, "One that has timm and scikit-learn.")
    app.run(main)
