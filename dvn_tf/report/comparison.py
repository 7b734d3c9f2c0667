"""The page that sets several runs side by side."""

from dvn_tf.report.charts import Line, chart, legend
from dvn_tf.report.markup import Html, figure, section, side_by_side, table, tag
from dvn_tf.report.reading import RunFiles
from dvn_tf.report.single import retention
from dvn_tf.spec.architecture import BYTES_PER_WEIGHT
from dvn_tf.spec.words import size


def sections(compared: list[RunFiles]) -> list[Html]:
    """The runs' settings, then each task that any of them has. Tasks are matched by name."""
    tasks = dict.fromkeys(name for run in compared for name in run.architecture.layout.names)
    return [_overview(compared), *(_task(compared, task) for task in tasks), retention(compared)]


def _overview(compared: list[RunFiles]) -> Html:
    keys = ("recipe", "epochs", "batch_size", "seed")
    rows = (
        [
            *(run.label, run.method, run.architecture.backbone.name),
            *(str(run.record["settings"][key]) for key in keys),
            size(BYTES_PER_WEIGHT * run.architecture.stored_parameters()),
            f"{run.record['seconds']:,.0f} s" if run.record["finished"] else "not finished",
        ]
        for run in compared
    )
    return section(
        "Runs",
        "One seed for each run: differences of a point or so may be noise.",
        table(["run", "method", "backbone", *keys, "all weights", "training"], rows, names=4),
    )


def _task(compared: list[RunFiles], task: str) -> Html:
    having = {at: r for at, r in enumerate(compared) if task in r.architecture.layout.names}
    rows = [
        [run.label, level, size(run.architecture.cost(task, level).bytes), accuracy]
        for run in having.values()
        for (name, level), accuracy in run.accuracies.items()
        if name == task
    ]
    if not rows:
        return section(task, "No run has scored this task.")
    sizes = [Line(run.sizes_and_accuracies(task), at) for at, run in having.items()]
    curves = [
        Line(run.curve(task, run.architecture.layout.locate(task)[1], "accuracy"), at)
        for at, run in having.items()
    ]
    figures = [figure("Accuracy and size", chart(sizes, "weights", "accuracy"))]
    if any(line.points for line in curves):
        figures.append(figure("The top level in training", chart(curves, "epoch", "accuracy")))
    data = {run.record["data"][task]["fingerprint"] for run in having.values()} - {None}
    warning = "These runs had different data for this task, so their figures may not compare."
    return section(
        task,
        "Held-out accuracy.",
        *([tag("p", warning, class_="warning")] if len(data) > 1 else []),
        legend(run.label for run in compared),
        side_by_side(figures),
        table(["run", "level", "weights", "accuracy"], rows),
    )
