"""Runs the paper's scenarios: every method, for every seed.

    python -m experiments.reproduce --scenario=j1 --scale=small --data_dir=DIR

The same command again continues the run that was under way, and skips what is finished.
Your rows go to runs/reproduce/results, and are printed beside the published ones.
"""

import dataclasses
import datetime
import functools
import itertools
import json
import logging
import math
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from absl import app, flags

import dvn_tf as dvn
from dvn_tf.cli import console
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.words import counted
from experiments import estimates, rows, sources, tables
from experiments.scenario import DVN, REAL_SCALES, Run, Scenario, Size
from experiments.scenarios import SCENARIOS
from experiments.stand_ins import write_stand_ins


@dataclasses.dataclass(frozen=True)
class Study:
    """One scenario at one scale, and where its files go."""

    scenario: Scenario
    scale: str
    runs_dir: Path
    results_dir: Path
    precision: str = "auto"

    def __str__(self) -> str:
        return f"{self.scenario.name} at {self.scale} scale"

    @property
    def size(self) -> Size:
        return self.scenario.size(self.scale)

    @property
    def results(self) -> Path:
        return self.results_dir / f"{self.scenario.name}.jsonl"

    def rows_in(self, folder: Path) -> list[rows.Row]:
        """A folder's rows of this scenario and scale."""
        return [r for r in rows.read(folder / self.results.name) if r["scale"] == self.scale]

    def pending(self, seeds: Sequence[int]) -> list[tuple[Run, int]]:
        """The runs that have no rows yet, each after the one that it starts from."""
        mine = self.rows_in(self.results_dir)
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

    def execute(
        self, run: Run, seed: int, data: Mapping[str, Any], progress: Progress = silent
    ) -> None:
        """Trains one run to its end, and adds its rows."""
        folder, size = self._folder(run, seed), self.size
        options = {"recipe": "paper", "epochs": size.epochs, "batch_size": size.batch_size}
        options |= {"seed": seed, "precision": self.precision, "progress": progress, **run.options}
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


def reproduce(study: Study, seeds: Sequence[int], data_dir: Path) -> None:
    """Runs what a study still lacks, and shows its rows beside the published ones."""
    pending, scenario = study.pending(seeds), study.scenario
    print(f"{study}: {counted(len(pending), 'run')} to do", flush=True)
    if pending:
        whole = study.scale in REAL_SCALES
        data = sources.load(scenario.sources(study.scale), study.size.options, data_dir, whole)
    for run, seed in pending:
        print(f"{study}: {run.name}, seed {seed}", flush=True)
        with console.showing_logs(logging.WARNING), console.progress() as progress:
            study.execute(run, seed, data, progress)
    table = tables.beside_table(study.rows_in(study.results_dir), study.rows_in(rows.RESULTS))
    print(f"\n{table}\n\nThe rows are in {study.results}\n", flush=True)


def dry_run(study: Study, seeds: Sequence[int], data_dir: Path | None) -> None:
    """Lists every run with its data, and the time of those that are not finished."""
    pending, scenario, size = study.pending(seeds), study.scenario, study.size
    print(f"{study}: {tables.schedule(size.settings)}")
    for task, each in estimates.inputs(scenario, study.scale).items():
        print(f"  task {task}: {each} ({sources.origin(each.dataset, data_dir)})", flush=True)
    total = 0.0
    for seed, run in itertools.product(seeds, scenario.runs_at(study.scale)):
        to_do = (run, seed) in pending
        seconds = estimates.seconds(scenario, study.scale, run, study.precision) if to_do else 0
        total += seconds
        what = f"{run.name}, seed {seed}"
        print(f"  {what:<30}{' + '.join(run.tasks):<32}{_about(seconds)}", flush=True)
    print(f"  {'in all, on this machine':<62}{_about(total)}")


def _about(seconds: float) -> str:
    return f"about {datetime.timedelta(seconds=round(seconds))}" if seconds else "finished"


def main(argv: Sequence[str]) -> int:
    """Reads the flags."""
    values = flags.FLAGS
    scale, real = values.scale, values.scale in REAL_SCALES
    if argv[1:] or not (values.data_dir or values.dry_run or scale == "smoke"):
        raise app.UsageError("give flags only, and --data_dir unless it is a dry or a smoke run")
    having = [name for name, each in SCENARIOS.items() if scale in each.sizes or not real]
    names = having if "all" in values.scenario else values.scenario
    if not set(names) <= set(having):
        raise app.UsageError(f"the {scale} scale has the scenarios {', '.join(having)}")
    runs_dir = Path(values.runs_dir).expanduser()
    results_dir = Path(values.results_dir or runs_dir / "results").expanduser()
    seeds, status = range(values.seeds or (3 if real else 1)), 0
    with tempfile.TemporaryDirectory() as scratch:
        data_dir = Path(scratch if scale == "smoke" else values.data_dir or "").expanduser()
        if scale == "smoke":
            write_stand_ins(data_dir)
        for name in names:
            try:
                console.load_tensorflow()
                scenario = functools.reduce(
                    Scenario.with_method, dict.fromkeys(values.method), SCENARIOS[name]
                )
                study = Study(scenario, scale, runs_dir, results_dir, values.precision)
                if values.dry_run:
                    dry_run(study, seeds, data_dir if values.data_dir else None)
                else:
                    reproduce(study, seeds, data_dir)
            except dvn.DvnError as error:
                print(f"{name}: {error}", file=sys.stderr)
                status = 2
            except dvn.Stopped as stop:
                print(f"{name}: {stop}", file=sys.stderr)
                return stop.status
    return status


if __name__ == "__main__":
    flags.DEFINE_multi_enum("scenario", ["all"], ["all", *SCENARIOS], "Repeat it for several.")
    scales = [*REAL_SCALES, "check", "smoke"]
    flags.DEFINE_enum("scale", None, scales, "check is two steps at paper size.", required=True)
    flags.DEFINE_string("data_dir", None, "Holds the official folders or archives, and downloads.")
    flags.DEFINE_integer("seeds", None, "How many: 3, or 1 for check and smoke.", lower_bound=1)
    flags.DEFINE_string("runs_dir", "runs/reproduce", "For the run folders.")
    flags.DEFINE_string("results_dir", None, "For the rows: RUNS_DIR/results by default.")
    flags.DEFINE_string("precision", "auto", "As for dvn train. Each row says which was used.")
    flags.DEFINE_multi_string("method", [], "MODULE:FUNCTION: a method of your own, to run too.")
    flags.DEFINE_bool("dry_run", False, "Lists the runs, their data and their time here.")
    app.run(main)
