"""Line charts. Users' names stay out of them, in captions and legends that are HTML text."""

import base64
import io
from collections.abc import Sequence
from typing import Literal, NamedTuple

import matplotlib as mpl
from matplotlib import ticker
from matplotlib.figure import Figure

from dvn_tf.report.reading import RunFiles
from dvn_tf.spec.words import size

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444", "#8c6d31")
MARKERS = "os^Dv"
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "dvn",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


class Line(NamedTuple):
    """Points, and which entry of the legend they belong to, from 0."""

    points: Sequence[tuple[float, float]]
    entry: int
    dashed: bool = False


def colour(entry: int) -> str:
    """The colour of a legend's entry."""
    return COLOURS[entry % len(COLOURS)]


def symbol(entry: int) -> str:
    """The marker of a legend's entry, as text."""
    return "●■▲◆▼"[entry % len(MARKERS)]


def learning_curves(run: RunFiles, task: str) -> dict[str, str]:
    """A task's charts of accuracy and loss, by caption, with a line for each level."""

    def lines(key: str, dashed: bool = False) -> list[Line]:
        curves = ((run.curve(task, at, key), at) for at in run.architecture.layout.levels(task))
        return [Line(points, level - 1, dashed) for points, level in curves if points]

    charts = {}
    if scores := lines("accuracy") + lines("train_accuracy", dashed=True):
        charts["accuracy"] = chart(scores, "epoch", "accuracy")
    if losses := lines("loss", dashed=True):
        charts["training loss" if scores else "distillation loss"] = chart(losses, "epoch", "loss")
    return charts


def compared_curves(compared: Sequence[RunFiles], task: str) -> dict[str, str]:
    """A task's charts, by caption, with a line for each run that scored it."""
    sizes, curves = [], []
    for entry, run in enumerate(compared):
        if rows := run.scored(task):
            sizes.append(Line([(row["bytes"], row["accuracy"]) for row in rows], entry))
            curves.append(Line(run.curve(task, rows[-1]["level"], "accuracy"), entry))
    charts = {"accuracy and size": chart(sizes, "weights", "accuracy")} if sizes else {}
    if any(line.points for line in curves):
        charts["the top level in training"] = chart(curves, "epoch", "accuracy")
    return charts


def chart(
    lines: Sequence[Line], x: Literal["epoch", "weights"], y: Literal["accuracy", "loss"]
) -> str:
    """An SVG image of the lines, as a data URL."""
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure((4.2, 2.8))
        axes = figure.add_axes((0.16, 0.16, 0.79, 0.8))
        for points, entry, dashed in (line for line in lines if line.points):
            marked = len(points) <= (1 if dashed else 20)
            axes.plot(
                *zip(*points, strict=True),
                color=colour(entry),
                linestyle="--" if dashed else "-",
                linewidth=1 if dashed else 1.6,
                marker=MARKERS[entry % len(MARKERS)] if marked else "",
                markersize=4.5,
                markerfacecolor="white" if dashed else colour(entry),
            )
        axes.set(xlabel=x, ylabel=y)
        axes.grid(color="#e6e6e6")
        if x == "weights":
            axes.set_xlim(0, axes.dataLim.x1 * 1.08)
            axes.xaxis.set_major_locator(ticker.MaxNLocator(5))
            axes.xaxis.set_major_formatter(lambda value, _: size(value))
        else:
            axes.xaxis.set_major_locator(ticker.MaxNLocator(8, integer=True, min_n_ticks=1))
        if y == "accuracy":
            # At least four points tall, so that noise does not look like a trend.
            low, high = axes.get_ylim()
            middle = (low + high) / 2
            axes.set_ylim(
                max(min(low, middle - 0.02), -0.005), min(max(high, middle + 0.02), 1.005)
            )
            axes.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_formatter(lambda value, _: f"{100 * value:.4g}%")
        image = io.BytesIO()
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
