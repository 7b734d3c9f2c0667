"""The page about one run."""

from typing import Any

from dvn_tf.report.blocks import blocks_section
from dvn_tf.report.charts import Line, chart, legend
from dvn_tf.report.classes import classes_section
from dvn_tf.report.markup import Html, figure, join, section, side_by_side, table, tag
from dvn_tf.report.reading import RunFiles
from dvn_tf.runtime.planner import frontier
from dvn_tf.spec.architecture import BYTES_PER_WEIGHT
from dvn_tf.spec.words import AGREEMENT, percent, size
from dvn_tf.storage import runs


def sections(run: RunFiles) -> list[Html]:
    """Whatever the run has to show so far."""
    architecture = run.architecture
    stored = size(BYTES_PER_WEIGHT * architecture.stored_parameters())
    summary = (
        f"{architecture.backbone.name} with {len(architecture.layout.widths)} units, trained by "
        f"the method {run.method}. All its tasks and levels together hold {stored} of weights."
    )
    if not run.record["finished"]:
        summary += " This run has not finished, so it has no results yet."
    return [
        tag("p", summary),
        _results(run),
        retention([run]),
        _plans(run),
        _curves(run),
        blocks_section(architecture.layout),
        classes_section(run),
        _settings(run),
    ]


def _results(run: RunFiles) -> Html:
    rows = (
        [
            *(row["task"], row["level"], " ".join(map(str, row["units"]))),
            *(row["parameters"], row["macs"], size(row["bytes"])),
            *(row.get("accuracy"), row.get("examples")),
        ]
        for row in runs.result_rows(run.record)
    )
    header = ["task", "level", "units", "parameters", "multiply-adds", "weights", "accuracy"]
    charts = (
        figure(name, chart([Line(points, 0)], "weights", "accuracy"))
        for name in run.architecture.layout.names
        if (points := run.sizes_and_accuracies(name))
    )
    return section(
        "Accuracy and size",
        "The last epoch's weights, on every held-out image. Sizes are float32, for a level alone.",
        table([*header, "images"], rows),
        side_by_side(charts),
    )


def retention(compared: list[RunFiles]) -> Html:
    """The old tasks before and after `extend`, for the runs that are extensions."""
    rows = [{"run": run.label, **row} for run in compared for row in run.record["retention"]]
    if not rows:
        return Html()
    measures = [key for key in ("before", "after", "agreement") if any(key in r for r in rows)]
    names = ["run", "task"] if compared[1:] else ["task"]
    header = [*names, "level", *measures]
    notes = {
        "before": "Held-out accuracy before and after the new task was learned. A level that was "
        "added has no figure before.",
        "agreement": AGREEMENT,
    }
    return section(
        "Old tasks",
        " ".join(note for key, note in notes.items() if key in measures),
        table(header, ([row.get(key) for key in header] for row in rows), len(names)),
    )


def _plans(run: RunFiles) -> Html:
    if not run.record["finished"]:
        return Html()

    def choice(task: str, level: int) -> str:
        known = run.accuracies.get((task, level))
        return f"level {level}" + ("" if known is None else f" ({percent(known)})")

    rows = (
        [f"{size(budget)} ({budget:,} bytes)", *(choice(*pair) for pair in levels.items())]
        for budget, levels in frontier(run.architecture, run.accuracies)
    )
    return section(
        "The best plan at each budget",
        "With all tasks in memory together, and shared blocks counted once. A higher level that "
        "scored no better is never chosen. The plan command takes any budget or priorities.",
        table(["least budget", *run.architecture.layout.names], rows),
    )


def _curves(run: RunFiles) -> Html:
    layout, figures = run.architecture.layout, []

    def lines(task: str, key: str, dashed: bool = False) -> list[Line]:
        curves = ((run.curve(task, level, key), level) for level in layout.levels(task))
        return [Line(points, level - 1, dashed) for points, level in curves if points]

    for task in layout.names:
        if scores := lines(task, "accuracy") + lines(task, "train_accuracy", dashed=True):
            figures.append(figure(f"{task}: accuracy", chart(scores, "epoch", "accuracy")))
        if losses := lines(task, "loss", dashed=True):
            kind = "training" if scores else "distillation"
            figures.append(figure(f"{task}: {kind} loss", chart(losses, "epoch", "loss")))
    if not figures:
        return Html()
    return section(
        "Learning curves",
        "Solid lines are held-out images; where there are many, a fixed sample of them. Dashed "
        "lines are training batches, with their augmentation.",
        legend(f"level {level}" for level in range(1, max(map(len, layout.table)) + 1)),
        side_by_side(figures),
    )


def _settings(run: RunFiles) -> Html:
    def facts(values: dict[str, Any]) -> Html:
        known = ((key, str(value)) for key, value in values.items() if value not in (None, []))
        return table(["name", "value"], known, names=2)

    record = run.record
    data = (
        [name, entry["source"], entry.get("train"), entry.get("held_out"), entry["skipped"]]
        for name, entry in record["data"].items()
    )
    start = {"pretrained": (record.get("pretrained") or {}).get("source")}
    tables = [
        figure("Settings", facts(start | record["settings"])),
        figure("Machine", facts(record["hardware"] | record["versions"])),
    ]
    sources = table(["task", "source", "training", "held out", "skipped"], data, names=2)
    return section("How it was run", f"From {runs.RECORD}.", join([sources, side_by_side(tables)]))
