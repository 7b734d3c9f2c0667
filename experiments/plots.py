"""The figures: J1's test curves, and accuracy against density and against stored bytes."""

import collections
import itertools
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from dvn_tf.spec.architecture import BYTES_PER_WEIGHT
from experiments.rows import Row
from experiments.scenario import BALANCED, DVN, EQUAL_SIZE, SEPARATE

# A method looks the same in every figure. Dashes join separate networks.
STYLES = {
    DVN: "C0o-",
    "independent": "C1s--",
    "NestedNet": "C2^-",
    "PackNet⁺": "C4D-",
    "single-task NestedNet": "C5v--",
    "one order": "C7x-",
    "LwF": "C1s",
    "Feature Extraction": "C4D",
    "DA-CNN": "C5v",
    BALANCED: "C3o-",
    SEPARATE: "ks--",
    EQUAL_SIZE: "kP",
}
ADDED_STYLES = ("C6*:", "C8P:", "C9X:")


def _panels(rows: Sequence[Row], x_label: str) -> tuple[Figure, dict[str, Any]]:
    tasks = list(dict.fromkeys(row["task"] for row in rows))
    figure = Figure((3.2 * len(tasks) + 1, 3.6), dpi=110, layout="constrained")
    panels = dict(zip(tasks, figure.subplots(1, len(tasks), squeeze=False)[0], strict=True))
    for task, axes in panels.items():
        axes.set(title=task, xlabel=x_label)
        axes.grid(color="#e6e6e6")
    panels[tasks[0]].set_ylabel("test accuracy, %")
    return figure, panels


def _draw(axes: Any, points: Sequence[tuple[float, float]], label: str, **style: Any) -> None:
    """The mean over the seeds at each x, with its standard deviation."""
    by_x = collections.defaultdict(list)
    for x, accuracy in sorted(points):
        by_x[x].append(100 * accuracy)
    errors = [statistics.stdev(values) if values[1:] else 0 for values in by_x.values()]
    means = [statistics.mean(values) for values in by_x.values()]
    axes.errorbar(list(by_x), means, errors, label=label, elinewidth=0.7, **style)


def _save(figure: Figure, path: Path, columns: int | None = None) -> None:
    columns = columns or len(figure.axes) + 1  # More would not fit the longest names.
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, metadata={"Software": None})


def curves(rows: Sequence[Row], path: Path) -> None:
    """DVN's accuracy by epoch, at each level.

    Only the last epoch is scored on the whole test set. A line to it would look like a change in
    the network, so it stands apart.
    """
    ours = [row for row in rows if row["method"] == DVN]
    figure, panels = _panels(ours, "epoch")
    for task, level in dict.fromkeys((row["task"], row["level"]) for row in ours):
        cell = [row for row in ours if (row["task"], row["level"]) == (task, level)]
        sampled = [point for row in cell for point in row["curve"][:-1]]
        whole = [(row["settings"]["epochs"], row["accuracy"]) for row in cell]
        name, colour = f"DVN, level {level}", f"C{level - 1}"
        _draw(panels[task], sampled, f"{name}, on a sample", fmt=f"{colour}.-", markersize=3)
        _draw(panels[task], whole, f"{name}, on all images", fmt=f"{colour}D", markersize=4)
    _save(figure, path, columns=2)


def densities(rows: Sequence[Row], path: Path) -> None:
    """Each method's accuracy against its parameters, as a share of those of DVN's top level."""
    figure, panels = _panels(rows, "density")
    methods = {row["method"] for row in rows}
    styles = STYLES | dict(zip(sorted(methods - STYLES.keys()), itertools.cycle(ADDED_STYLES)))
    for task, axes in panels.items():
        own = [row for row in rows if row["task"] == task]
        whole = max(row["parameters"] for row in own if row["method"] == DVN)
        for method in (name for name in styles if name in methods):
            cells = (row for row in own if row["method"] == method)
            points = [(row["parameters"] / whole, row["accuracy"]) for row in cells]
            _draw(axes, points, method, fmt=styles[method], markersize=5, capsize=2)
        axes.set_xlim(0, 1.05 * max(row["parameters"] for row in own) / whole)
    _save(figure, path)


def sizes(rows: Sequence[Row], path: Path) -> None:
    """Under the default recipe, accuracy against the bytes that all tasks' networks store.

    DVN's levels lie in one set of weights. Separate networks are stored for one width at a time.
    """
    ours = [row for row in rows if row["method"] == BALANCED]
    separate = [row for row in rows if row["method"] in (SEPARATE, EQUAL_SIZE)]
    figure, panels = _panels(ours, "float32 weights of all tasks, in MB")
    parameters: collections.Counter[tuple[str, int, int]] = collections.Counter()
    for row in separate:
        parameters[row["run"], row["seed"], row["level"]] += row["parameters"]
    for task, axes in panels.items():
        points = [
            (BYTES_PER_WEIGHT * parameters[r["run"], r["seed"], r["level"]] / 1e6, r["accuracy"])
            for r in separate
            if r["task"] == task
        ]
        _draw(axes, points, "a network for each task", fmt="ks--", markersize=5, capsize=2)
        levels = sorted({row["level"] for row in ours}, reverse=True)
        for level, style in zip(levels, itertools.cycle(("C3o", "C1v"))):
            own = (row for row in ours if (row["task"], row["level"]) == (task, level))
            points = [(BYTES_PER_WEIGHT * r["stored_parameters"] / 1e6, r["accuracy"]) for r in own]
            _draw(axes, points, f"DVN, level {level}", fmt=style, markersize=6, capsize=2)
        axes.set_xlim(left=0)
    _save(figure, path)
