"""What unlabelled photos add: accuracy against the bytes of the `micro` file, and the cost.

    python -m experiments.teaching FOLDER... [--only=RUN...] [--cache=DIR]

Each folder has class folders in train/ and test/. FOLDER-unlabelled, where it exists, has the
task's unlabelled photos. Each run is one `dvn train`, timed from start to exit with the weights
downloaded and nothing cached, and then a `dvn export --format=micro` of each level:

    alone       without the unlabelled photos
    taught      with them
    unrelated   with every second one replaced by a photo of the other tasks
    tenfold     with ten differently cropped versions of each, to time it; only if asked for

The rows replace those in experiments/results/teaching.jsonl, and the plot and the table are drawn
from all of them. With no folder, nothing is run.
"""

import itertools
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags
from matplotlib.figure import Figure
from PIL import Image

from experiments import rows, tables

RUNS = ("alone", "taught", "unrelated", "tenfold")
PLOTTED = {"alone": "labelled photos alone", "taught": "with the unlabelled photos"}
RESULTS = rows.RESULTS / "teaching.jsonl"
PLOT = Path(__file__).parents[1] / "docs/figures/teaching.png"


def dvn(*arguments: object, cache: Path) -> list[rows.Row]:
    """The rows that a command prints. Its time and its peak memory are printed."""
    command = [sys.executable, "-m", "dvn_tf", *map(str, arguments), "--json"]
    environment, start = os.environ | {"DVN_CACHE": str(cache)}, time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        assert process.stdout
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    print(
        f"dvn {arguments[0]}: {time.perf_counter() - start:.0f} s from start to exit, "
        f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU, {usage.ru_maxrss / 1024:.0f} MiB at most",
        flush=True,
    )
    return list(json.loads(printed))


def unlabelled_photos(folder: Path) -> list[Path]:
    """Those of a task, if it has any."""
    return sorted(folder.with_name(f"{folder.name}-unlabelled").glob("*"))


def source(run: str, folder: Path, folders: Sequence[Path], scratch: Path) -> str:
    """A task's SOURCE in this run. Its unlabelled photos are made in `scratch`."""
    own, made = unlabelled_photos(folder), scratch / folder.name
    if run == "alone" or not own:
        return str(folder)
    made.mkdir()
    if run == "unrelated":
        others = [photo for each in folders if each != folder for photo in unlabelled_photos(each)]
        own[1::2] = others[: len(own) // 2]
    for number, photo in enumerate(own):
        shutil.copyfile(photo, made / f"{number}{photo.suffix}")
        for margin in range(1, 10) if run == "tenfold" else ():
            with Image.open(photo) as image:
                cropped = image.crop((margin, margin, image.width, image.height))
                cropped.save(made / f"{number}-{margin}{photo.suffix}")
    return f"{folder},unlabelled={made}"


def measure(run: str, folders: Sequence[Path], backbone: str, cache: str | None) -> list[rows.Row]:
    """Each task's test accuracy in the file of each level."""
    with tempfile.TemporaryDirectory() as name:
        scratch, found = Path(name), []
        model, cached = scratch / ".run", Path(cache or scratch / ".cache")
        tasks = [f"--task={each.name}={source(run, each, folders, scratch)}" for each in folders]
        options = f"--pretrained={backbone}", f"--run_dir={model}"
        levels = sorted(set(map(_level, dvn("train", *tasks, *options, cache=cached))))
        for level in levels:
            options = f"--level={level}", f"--out={scratch / f'.level{level}'}"
            for row in dvn("export", model, "--format=micro", *options, cache=cached):
                measured = {"task": row["task"], "accuracy": row["after"], "bytes": row["bytes"]}
                found.append({"run": run, "level": level} | measured)
        return found


def _level(row: rows.Row) -> int:
    return int(row["level"])


def by_level(measured: Sequence[rows.Row], run: str) -> list[list[rows.Row]]:
    """The tasks' rows at each of a run's levels."""
    own = sorted((row for row in measured if row["run"] == run), key=_level)
    return [list(group) for _, group in itertools.groupby(own, _level)]


def mean(level: Sequence[rows.Row]) -> float:
    """The tasks' mean accuracy, in percent."""
    return 100 * statistics.fmean(row["accuracy"] for row in level)


def table(measured: Sequence[rows.Row]) -> str:
    """One line for each run and level."""
    tasks = list(dict.fromkeys(row["task"] for row in measured))
    lines = (
        [
            *(run, _level(level[0]), f"{level[0]['bytes']:,}"),
            *(f"{100 * row['accuracy']:.1f}" for row in level),
            f"**{mean(level):.1f}**",
        ]
        for run in RUNS
        for level in by_level(measured, run)
    )
    return tables.markdown(["run", "level", "bytes", *tasks, "mean"], lines)


def plot(measured: Sequence[rows.Row], path: Path) -> None:
    """A line through the levels, with and without teaching."""
    figure = Figure((6.4, 4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for run, label in PLOTTED.items():
        levels = by_level(measured, run)
        sizes = [level[0]["bytes"] / 1000 for level in levels]
        axes.plot(sizes, [mean(level) for level in levels], marker="o", label=label)
    axes.set(xlabel="all.tflite, with every task, in kB", ylabel="mean test accuracy in int8, %")
    axes.set_xlim(left=0)
    axes.grid(color="#e6e6e6")
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(path, metadata={"Software": None})


def main(argv: Sequence[str]) -> None:
    """Runs, draws the plot, and prints the table."""
    folders = [Path(folder).expanduser().resolve() for folder in argv[1:]]
    for run in flags.FLAGS.only if folders else ():
        print(run, flush=True)
        new = measure(run, folders, flags.FLAGS.pretrained, flags.FLAGS.cache)
        tasks = {row["task"] for row in new}
        kept = [row for row in rows.read(RESULTS) if row["run"] != run and row["task"] in tasks]
        rows.write(RESULTS, kept + new)
    plot(rows.read(RESULTS), PLOT)
    print(table(rows.read(RESULTS)))


if __name__ == "__main__":
    flags.DEFINE_multi_enum("only", list(RUNS[:3]), RUNS, "The runs to do.")
    flags.DEFINE_string("pretrained", "mobilenetv4-small", "The student's backbone.")
    flags.DEFINE_string("cache", None, "A cache that the runs share. Their times then say little.")
    app.run(main)
