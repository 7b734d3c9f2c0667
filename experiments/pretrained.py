"""A pretrained start, against ordinary fine-tuning and against training from nothing.

    python -m experiments.pretrained --data_dir=DIR --images=500

Each run adds its rows to experiments/results/pretrained.jsonl, and finished ones are skipped.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from absl import app, flags

import dvn_tf as dvn
from experiments import rows, sources, tables
from experiments.scenarios.j1 import TASKS

WEIGHTS = "timm/resnet18.a1_in1k"
RESULTS = rows.RESULTS / "pretrained.jsonl"
EPOCHS = {500: 10, 5000: 4}
RUNS: dict[str, dict[str, Any]] = {
    "pretrained": {"pretrained": WEIGHTS},
    "fine-tuning": {"pretrained": WEIGHTS, "method": "independent"},
    # Level 1 shares no weight with level 2, so it trains the same alone.
    "from nothing": {"backbone": "classic-18-0.5", "units": 1},
}


def execute(run: str, images: int, seed: int, data_dir: Path, runs_dir: Path) -> list[rows.Row]:
    """Trains on CIFAR-10 and CIFAR-100. The seed also draws the training images."""
    data = sources.load(TASKS, f"limit={images},seed={seed},image_size=64", data_dir)
    folder = runs_dir / f"{run.replace(' ', '-')}-{images}-seed{seed}"
    levels = dvn.train(data, folder, epochs=EPOCHS[images], seed=seed, **RUNS[run])
    keys = ("task", "level", "parameters", "accuracy", "examples")
    common = {"run": run, "images": images, "seed": seed}
    return [common | {key: level[key] for key in keys} for level in levels]


def table(measured: Sequence[Mapping[str, Any]]) -> str:
    """One line for each number of images, run and level."""
    cells: dict[tuple[int, int, int], list[Mapping[str, Any]]] = {}
    for row in measured:
        cells.setdefault((row["images"], list(RUNS).index(row["run"]), row["level"]), []).append(
            row
        )
    lines = (
        [
            *(f"{images:,}", own[0]["run"], level, f"{own[0]['parameters'] / 1e6:.1f}M"),
            *(tables.spread([100 * r["accuracy"] for r in own if r["task"] == t]) for t in TASKS),
        ]
        for (images, _, level), own in sorted(cells.items())
    )
    return tables.markdown(["images a task", "run", "level", "parameters", *TASKS], lines)


def main(argv: Sequence[str]) -> None:
    """Runs what is missing, and prints the table."""
    values = flags.FLAGS
    images, folders = int(values.images), (values.data_dir, values.runs_dir)
    done = {(row["run"], row["seed"]) for row in rows.read(RESULTS) if row["images"] == images}
    for run, seed in ((run, seed) for seed in range(values.seeds) for run in RUNS):
        if (run, seed) not in done:
            print(f"{run}, seed {seed}", flush=True)
            new = execute(run, images, seed, *(Path(folder).expanduser() for folder in folders))
            rows.write(RESULTS, rows.read(RESULTS) + new)
    print(table(rows.read(RESULTS)))


if __name__ == "__main__":
    flags.DEFINE_enum("images", "500", list(map(str, EPOCHS)), "Training images of each task.")
    flags.DEFINE_string("data_dir", None, "Holds the official CIFAR folders.", required=True)
    flags.DEFINE_integer("seeds", 3, "How many.", lower_bound=1)
    flags.DEFINE_string("runs_dir", "runs/pretrained", "For the run folders.")
    app.run(main)
