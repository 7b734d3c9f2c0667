"""Charts. Users' names stay out of them, in captions and legends that are HTML text."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import matplotlib as mpl
from matplotlib import ticker
from matplotlib.axis import Axis as DrawnAxis
from matplotlib.figure import Figure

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

Point = tuple[float, float]
Style = Literal["solid", "dashed", "curve", "marks", "cloud"]
_LOOKS: dict[Style, dict[str, Any]] = {
    "solid": {"linewidth": 1.6},
    "dashed": {"linewidth": 1, "linestyle": "--", "markerfacecolor": "white"},
    "curve": {"linewidth": 1.2},
    "marks": {"linestyle": "", "markersize": 6},
    "cloud": {"linestyle": "", "markeredgewidth": 0, "alpha": 0.3},
}
# A line with more points than this has no markers.
_MAX_MARKED = {"solid": 20, "dashed": 1, "curve": 0}


class Line(NamedTuple):
    """Points, which entry of the legend they belong to, from 0, and `notes` to write at some."""

    points: Sequence[Point]
    entry: int
    style: Style = "solid"
    notes: Mapping[Point, str] | None = None


class Axis(NamedTuple):
    """What an axis is called, how its values are written, and its ends if those are fixed."""

    label: str
    unit: Literal["plain", "amount", "count", "bytes", "share"] = "plain"
    limits: tuple[float, float] | None = None


def colour(entry: int) -> str:
    """The colour of a legend's entry."""
    return COLOURS[entry % len(COLOURS)]


def symbol(entry: int) -> str:
    """The marker of a legend's entry, as text."""
    return "●■▲◆▼"[entry % len(MARKERS)]


def chart(lines: Sequence[Line], x: Axis, y: Axis) -> str:
    """An SVG image of the lines, as a data URL."""
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure((4.2, 2.8))
        axes = figure.add_axes((0.16, 0.16, 0.79, 0.8))
        for points, entry, style, notes in (line for line in lines if line.points):
            marked = len(points) <= _MAX_MARKED.get(style, len(points))
            marker = MARKERS[entry % len(MARKERS)] if marked else ""
            look: dict[str, Any] = {"color": colour(entry), "marker": marker, "markersize": 4.5}
            axes.plot(*zip(*points, strict=True), **look | _LOOKS[style])
            for point, note in (notes or {}).items():
                axes.annotate(note, point, (3, 5), textcoords="offset points")
        axes.set(xlabel=x.label, xlim=_limits(x, axes.get_xlim()))
        axes.set(ylabel=y.label, ylim=_limits(y, axes.get_ylim()))
        _write_ticks(axes.xaxis, x)
        _write_ticks(axes.yaxis, y)
        axes.grid(color="#e6e6e6")
        image = io.BytesIO()
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _limits(axis: Axis, fitted: tuple[float, float]) -> tuple[float, float]:
    low, high = fitted
    if axis.limits:
        return axis.limits
    if axis.unit in ("amount", "bytes"):
        return 0, 1.04 * high
    if axis.unit == "share":  # At least four points long, so that noise does not look like a trend.
        middle = (low + high) / 2
        return max(min(low, middle - 0.02), -0.005), min(max(high, middle + 0.02), 1.005)
    return fitted


def _write_ticks(drawn: DrawnAxis, axis: Axis) -> None:
    if axis.unit == "bytes":
        drawn.set_major_locator(ticker.MaxNLocator(5))
        drawn.set_major_formatter(lambda value, _: size(value))
    elif axis.unit == "count":
        drawn.set_major_locator(ticker.MaxNLocator(8, integer=True, min_n_ticks=1))
    else:
        drawn.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        if axis.unit == "share":
            drawn.set_major_formatter(lambda value, _: f"{100 * value:.4g}%")
        else:
            drawn.set_major_formatter(ticker.EngFormatter(sep="") if _is_large(drawn) else "{x:g}")


def _is_large(drawn: DrawnAxis) -> bool:
    """Whether its values need a k or an M to fit beside the chart."""
    return max(map(abs, drawn.get_view_interval())) >= 100_000
