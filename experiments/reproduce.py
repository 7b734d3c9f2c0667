"""Runs the paper's scenarios: every method, for every seed.

    python -m experiments.reproduce --scenario=j1 --scale=small --data_dir=DIR

The same command again continues the run that was under way, and skips what is finished.
"""

import dataclasses
import datetime
import json
import math
import statistics
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from absl import app, flags

import dvn_tf as dvn
from experiments import rows, sources
from experiments.benchmarks.training import fit_timer, random_batch
from experiments.scenario import DVN, Run, Scenario, Size
from experiments.scenarios import SCENARIOS
from experiments.stand_ins import write_stand_ins

REAL_SCALES = ("paper", "medium", "small")


@dataclasses.dataclass(frozen=True)
class Study:
    """One scenario at one scale, and where its files go."""

    scenario: Scenario
    scale: str
    runs_dir: Path
    results_dir: Path
    precision: str = "auto"

    @property
    def size(self) -> Size:
        return self.scenario.size(self.scale)

    @property
    def results(self) -> Path:
        return self.results_dir / f"{self.scenario.name}.jsonl"

    def pending(self, seeds: Sequence[int]) -> list[tuple[Run, int]]:
        """The runs that have no rows yet, each after the one that it starts from."""
        mine = [row for row in rows.read(self.results) if row["scale"] == self.scale]
        if any(row["settings"] != self.size.settings for row in mine):
            raise dvn.DvnError(
                f"{self.results} has {self.scale} rows from other settings; delete those rows, "
                "or choose another --results_dir"
            )
        done = {(row["run"], row["seed"]) for row in mine}
        runs, found = self.scenario.runs_at(self.scale), []
        for seed in seeds:
            wanted = [run for run in runs if run.method and (run.name, seed) not in done]
            starts = [run.after for run in wanted]
            found += [(run, seed) for run in runs if run in wanted or run in starts]
        return found

    def execute(self, run: Run, seed: int, data: Mapping[str, Any]) -> None:
        """Trains one run to its end, and adds its rows."""
        folder, size = self._folder(run, seed), self.size
        options = {"recipe": "paper", "epochs": size.epochs, "batch_size": size.batch_size}
        options |= {"seed": seed, "precision": self.precision, **run.options}
        tasks = {name: data[name] for name in run.tasks}
        if run.after:
            levels = dvn.extend(self._folder(run.after, seed), tasks, folder, **options)
        else:
            levels = dvn.train(tasks, folder, backbone=size.backbone, **options)
        if run.method is None:
            return
        if run.method == DVN and self.scale in ("paper", "check"):
            check_sizes(self.scenario, levels)
        stored = sum(math.prod(weight.shape) for weight in dvn.load(folder).trainable_weights)
        dtype = json.loads((folder / "run.json").read_text("utf-8"))["hardware"]["dtype"]
        common = {"scale": self.scale, "run": run.name, "method": run.method, "seed": seed}
        new = [
            common
            | {key: level[key] for key in ("task", "level", "parameters", "accuracy", "examples")}
            | {"stored_parameters": stored, "settings": size.settings, "dtype": dtype}
            | _fit(folder, level)
            | ({"curve": _curve(folder, level)} if run.method == DVN else {})
            for level in levels
        ]
        # Another process may have finished this run too, and a seed must count once.
        key = self.scale, run.name, seed
        others = [r for r in rows.read(self.results) if (r["scale"], r["run"], r["seed"]) != key]
        rows.write(self.results, others + new)

    def seconds_for_a_network(self, data: Mapping[str, Any]) -> float:
        """The time that one whole network would take over the run, from a few steps here."""
        first = next(iter(data.values()))
        task = dvn.Task("timed", len(first.classes), first.image_shape)
        net = dvn.VirtualNetwork([task], self.size.backbone, dvn.Layout([[[1]]]))
        step = statistics.median(fit_timer(net, random_batch([task], self.size.batch_size))(3))
        images = max(len(each.train) for each in data.values())
        return step * self.size.epochs * math.ceil(images / self.size.batch_size)

    def _folder(self, run: Run, seed: int) -> Path:
        return self.runs_dir / self.scale / self.scenario.name / f"{run.name}-seed{seed}"


def check_sizes(scenario: Scenario, levels: Sequence[rows.Row]) -> None:
    """Holds the first task's levels to the paper's counts, which are rounded to 0.1M."""
    ours = [row["parameters"] / 1e6 for row in levels if row["task"] == levels[0]["task"]]
    pairs = zip(ours, scenario.millions, strict=True)
    if not all(math.isclose(one, other, rel_tol=0.01, abs_tol=0.1) for one, other in pairs):
        raise RuntimeError(f"{scenario.name} has {ours}M parameters, not {scenario.millions}M")


def _curve(folder: Path, level: rows.Row, key: str = "accuracy") -> list[tuple[int, float]]:
    return [
        (line["epoch"], round(row[key], 4))
        for line in rows.read(folder / "metrics.jsonl")
        for row in line["levels"]
        if (row["task"], row["level"]) == (level["task"], level["level"]) and key in row
    ]


def _fit(folder: Path, level: rows.Row) -> rows.Row:
    """The last epoch's accuracy on the training images, which shows whether a run converged."""
    curve = _curve(folder, level, "train_accuracy")
    return {"train_accuracy": curve[-1][1]} if curve else {}


def reproduce(study: Study, seeds: Sequence[int], data_dir: Path, dry_run: bool = False) -> None:
    """Runs, or lists, what a study still lacks."""
    pending, name = study.pending(seeds), f"{study.scenario.name} at {study.scale} scale"
    print(f"{name}: {len(pending)} runs to do", flush=True)
    if not pending:
        return
    data = sources.load(study.scenario.sources(study.scale), study.size.options, data_dir)
    if dry_run:
        seconds = study.seconds_for_a_network(data)
        times = [(f"{run.name}, seed {seed}", run.work * seconds) for run, seed in pending]
        for what, each in [*times, ("in all, in float32", sum(each for _, each in times))]:
            print(f"  {what:<32}about {datetime.timedelta(seconds=round(each))}")
        return
    for run, seed in pending:
        print(f"{name}: {run.name}, seed {seed}", flush=True)
        study.execute(run, seed, data)


def main(argv: Sequence[str]) -> int:
    """Reads the flags."""
    values, real = flags.FLAGS, flags.FLAGS.scale in REAL_SCALES
    if argv[1:] or (values.scale != "smoke" and not values.data_dir):
        raise app.UsageError("give flags only, and --data_dir unless the scale is smoke")
    runs_dir = Path(values.runs_dir).expanduser()
    default = rows.RESULTS if real else runs_dir / values.scale
    results_dir = Path(values.results_dir or default).expanduser()
    with tempfile.TemporaryDirectory() as scratch:
        data_dir = Path(scratch if values.scale == "smoke" else values.data_dir).expanduser()
        if values.scale == "smoke":
            write_stand_ins(data_dir)
        status = 0
        for name in SCENARIOS if "all" in values.scenario else values.scenario:
            if real and values.scale not in SCENARIOS[name].sizes:
                print(f"{name} has no {values.scale} scale", file=sys.stderr)
                continue
            study = Study(SCENARIOS[name], values.scale, runs_dir, results_dir, values.precision)
            try:
                reproduce(
                    study, range(values.seeds or (3 if real else 1)), data_dir, values.dry_run
                )
            except dvn.DvnError as error:
                print(f"{name}: {error}", file=sys.stderr)
                status = 2
    return status


if __name__ == "__main__":
    flags.DEFINE_multi_enum("scenario", ["all"], ["all", *SCENARIOS], "Repeat it for several.")
    scales = [*REAL_SCALES, "check", "smoke"]
    flags.DEFINE_enum("scale", None, scales, "check is two steps at paper size.", required=True)
    flags.DEFINE_string("data_dir", None, "Holds the official folders or archives, and downloads.")
    flags.DEFINE_integer("seeds", None, "How many: 3, or 1 for check and smoke.", lower_bound=1)
    flags.DEFINE_string("runs_dir", "runs/reproduce", "For the run folders.")
    flags.DEFINE_string("results_dir", None, "For the rows: experiments/results, if they are real.")
    flags.DEFINE_string("precision", "auto", "As for dvn train. Each row says which was used.")
    flags.DEFINE_bool("dry_run", False, "Lists the runs, with their time on this machine.")
    app.run(main)
