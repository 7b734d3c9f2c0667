"""A task's score against its epochs, and against its size."""

from collections.abc import Sequence

from dvn_tf.report import charts
from dvn_tf.report.charts import Axis, Line, Style
from dvn_tf.report.reading import RunFiles
from dvn_tf.report.targets import view_of
from dvn_tf.report.targets.base import TaskView

_EPOCH = Axis("epoch", "count")
_SIZE = Axis("int8 file", "bytes")


def learning_curves(run: RunFiles, task: str) -> dict[str, str]:
    """A task's charts of its score and its loss, by caption, with a line for each level."""

    def lines(key: str, style: Style) -> list[Line]:
        curves = ((run.curve(task, at, key), at) for at in run.architecture.layout.levels(task))
        return [Line(points, level - 1, style) for points, level in curves if points]

    view, found = view_of(run, task), {}
    metric = view.task.target.metric
    if scores := lines(metric, "solid") + lines(f"train_{metric}", "dashed"):
        found[view.measure] = charts.chart(scores, _EPOCH, _score_axis(view))
    if losses := lines("loss", "dashed"):
        caption = "distillation loss" if lines("agreement", "dashed") else "training loss"
        found[caption] = charts.chart(losses, _EPOCH, Axis("loss"))
    return found


def compared_curves(compared: Sequence[RunFiles], task: str) -> dict[str, str]:
    """A task's charts, by caption, with a line for each run. Each measure has its own charts."""
    by_measure: dict[Axis, tuple[list[Line], list[Line]]] = {}
    for entry, run in enumerate(compared):
        if rows := run.scored(task):
            view = view_of(run, task)
            sizes, curves = by_measure.setdefault(_score_axis(view), ([], []))
            sizes.append(Line([(row["int8"].bytes, row["score"]) for row in rows], entry))
            curves.append(Line(run.curve(task, rows[-1]["level"], view.task.target.metric), entry))
    found = {}
    for axis, (sizes, curves) in by_measure.items():
        found[f"{axis.label} and size"] = charts.chart(sizes, _SIZE, axis)
        if any(line.points for line in curves):
            found[f"{axis.label} of the top level in training"] = charts.chart(curves, _EPOCH, axis)
    return found


def _score_axis(view: TaskView) -> Axis:
    return Axis(view.measure, "share" if view.is_share else "amount")
