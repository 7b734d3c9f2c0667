"""Small photo tasks: accuracy against size, for each mobile backbone and the usual recipe.

    python -m experiments.photos FOLDER... [--only=RUN...] [--timm_python=PYTHON]

Each folder has class folders in train/ and test/. A run is one command, timed from start to exit,
with its weights downloaded and no photo cached. Together they take a few minutes. The rows replace
those in experiments/results/photos.jsonl, and the plot and the table are drawn from all of them.
With no folder, nothing is run.
"""

import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags
from matplotlib.figure import Figure

from experiments import rows, tables

USUAL = "usual recipe"
RUNS = (
    *("mobilenetv4-small", "mobilenetv2", "mobilenetv3-small", "mobilenetv3-large"),
    *("efficientnet-lite0", "efficientnet-b0", USUAL),
)
RESULTS = rows.RESULTS / "photos.jsonl"
PLOT = Path(__file__).parents[1] / "docs/figures/photos.png"
PEER = Path(__file__).parent / "benchmarks/timm_peer.py"


def timed(command: Sequence[object], **environment: str) -> list[rows.Row]:
    """The rows that a command prints. Its time is printed."""
    start = time.perf_counter()
    printed = subprocess.check_output(list(map(str, command)), env=os.environ | environment)
    print(f"{time.perf_counter() - start:.1f} s from start to exit", flush=True)
    keys = ("task", "level", "parameters", "accuracy", "examples")
    return [{key: row[key] for key in keys} for row in json.loads(printed)]


def ours(folders: Sequence[Path], *options: str) -> list[rows.Row]:
    """`dvn train`, with a task for each folder."""
    with tempfile.TemporaryDirectory() as scratch:
        tasks = (f"--task={folder.name}={folder}" for folder in folders)
        command = sys.executable, "-m", "dvn_tf", "train", "--json", f"--run_dir={scratch}/run"
        return timed([*command, *tasks, *options], DVN_CACHE=f"{scratch}/cache")


def means(measured: Sequence[rows.Row]) -> list[rows.Row]:
    """For each run and level, the tasks' mean accuracy, and their largest size."""

    def key(row: rows.Row) -> tuple[int, int]:
        return RUNS.index(row["run"]), row["level"]

    groups = (list(group) for _, group in itertools.groupby(sorted(measured, key=key), key))
    return [
        own[0]
        | {"parameters": max(row["parameters"] for row in own)}
        | {"accuracy": statistics.mean(row["accuracy"] for row in own)}
        | {"tasks": {row["task"]: row["accuracy"] for row in own}}
        for own in groups
    ]


def table(measured: Sequence[rows.Row]) -> str:
    """One line for each run and level."""
    tasks = list(dict.fromkeys(row["task"] for row in measured))
    lines = (
        [
            *(row["run"], row["level"], f"{row['parameters'] / 1e6:.2f}M"),
            *(f"{100 * row['tasks'][task]:.1f}" for task in tasks),
            f"**{100 * row['accuracy']:.1f}**",
        ]
        for row in means(measured)
    )
    return tables.markdown(["run", "level", "parameters", *tasks, "mean"], lines)


def plot(measured: Sequence[rows.Row], path: Path) -> None:
    """A line through each backbone's levels."""
    figure = Figure((6.4, 4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for run, own in itertools.groupby(means(measured), lambda row: row["run"]):
        points = [(row["parameters"] / 1e6, 100 * row["accuracy"]) for row in own]
        label = "frozen MobileNetV2 and a head" if run == USUAL else run
        style = {"marker": "*", "color": "k", "markersize": 12, "linestyle": ""}
        axes.plot(
            *zip(*points, strict=True), label=label, **style if run == USUAL else {"marker": "o"}
        )
    axes.set(xscale="log", xlabel="parameters of a level, trunk and head")
    axes.set_xticks(ticks := (0.03, 0.1, 0.3, 1, 3), [f"{tick:g}M" for tick in ticks])
    axes.set_ylabel("mean test accuracy, %")
    axes.grid(color="#e6e6e6")
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(path, metadata={"Software": None})


def main(argv: Sequence[str]) -> None:
    """Runs, draws the plot, and prints the table."""
    folders = [Path(folder).expanduser().resolve() for folder in argv[1:]]
    for run in flags.FLAGS.only if folders else ():
        print(run, flush=True)
        if run == USUAL:
            new = timed([flags.FLAGS.timm_python, PEER, "frozen", *folders])
        else:
            new = ours(folders, f"--pretrained={run}")
        tasks = {row["task"] for row in new}
        kept = [row for row in rows.read(RESULTS) if row["run"] != run and row["task"] in tasks]
        rows.write(RESULTS, kept + [{"run": run} | row for row in new])
    plot(rows.read(RESULTS), PLOT)
    print(table(rows.read(RESULTS)))


if __name__ == "__main__":
    flags.DEFINE_multi_enum("only", list(RUNS), RUNS, "The runs to do.")
    flags.DEFINE_string("timm_python", sys.executable, "One that has timm and scikit-learn.")
    app.run(main)
