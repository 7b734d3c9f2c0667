"""The paper's tables, as Markdown, with our rows beside its figures."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dvn_tf.spec.words import counted
from experiments.rows import Row
from experiments.scenario import BALANCED, EQUAL_SIZE, SEPARATE, Run, Scenario
from experiments.verdicts import Verdict, verdicts

PAPER_MILLIONS = (1.9, 7.5, 16.8, 29.8)
PAPER_MILLISECONDS = (0.18, 0.38, 0.67, 1.05)


def markdown(header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    """A table, or nothing if it has no lines."""
    every = [header, ["---"] * len(header), *lines]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in every) if every[2:] else ""


def spread(values: Sequence[float], sign: str = "") -> str:
    """The mean ± the standard deviation, and the count where it is not three."""
    if not values:
        return "–"
    deviation = f" ± {statistics.stdev(values):.1f}" if values[1:] else ""
    count = "" if len(values) == 3 else f" (n={len(values)})"
    return f"{statistics.mean(values):{sign}.1f}{deviation}{count}"


def schedule(settings: Mapping[str, Any]) -> str:
    """A size's backbone and length, in words."""
    epochs = counted(settings["epochs"], "epoch")
    return f"{settings['backbone']}, {epochs} in batches of {settings['batch_size']}"


def accuracy_table(scenario: Scenario, rows: Sequence[Row]) -> str:
    """One line for each method and level, for the rows of one scale."""
    lines = []
    ours = [run.method for run in scenario.runs if run.method]
    for method in dict.fromkeys([*ours, *(row["method"] for row in rows)]):
        own = [row for row in rows if row["method"] == method]
        # A method may take a run for each task, and then it stores them all.
        stored = sum({row["run"]: row["stored_parameters"] for row in own}.values())
        levels = sorted({row["level"] for row in own})
        for level in levels:
            line = [method, level if levels[1:] else "–", f"{stored:,}"]
            for task in scenario.tasks:
                cell = [row for row in own if (row["task"], row["level"]) == (task, level)]
                line.append(spread([100 * row["accuracy"] for row in cell]))
                if scenario.paper:
                    figures = scenario.paper.get(method, {}).get(task)
                    line.append(figures[level - 1] if figures else "–")
            fits = [row.get("train_accuracy") for row in own if row["level"] == level]
            known = [fit for fit in fits if fit is not None]
            lines.append([*line, f"{100 * statistics.mean(known):.0f}" if known else "–"])
    columns = [
        name for task in scenario.tasks for name in (task, "paper")[: 1 + bool(scenario.paper)]
    ]
    return markdown(["method", "level", "parameters stored", *columns, "fit"], lines)


def beside_table(yours: Sequence[Row], published: Sequence[Row]) -> str:
    """A rerun's accuracies beside the project's own, for the rows of one scenario and scale."""

    def key(row: Row) -> tuple[str, str, int]:
        return row["method"], row["task"], row["level"]

    def cell(rows: Sequence[Row], at: tuple[str, str, int]) -> str:
        return spread([100 * row["accuracy"] for row in rows if key(row) == at])

    columns = {"yours": yours} | ({"this project's": published} if published else {})
    cells = dict.fromkeys(map(key, yours))
    lines = ([*at, *(cell(rows, at) for rows in columns.values())] for at in cells)
    return markdown(["method", "task", "level", *columns], lines)


def unmeasured(runs: Sequence[Run], rows: Sequence[Row]) -> str:
    """A sentence on the methods that the rows of one scale lack, if there are any."""
    measured = {None, *(row["method"] for row in rows)}
    absent = dict.fromkeys(str(run.method) for run in runs if run.method not in measured)
    return f"Not measured: {'; '.join(absent)}." if absent else ""


def verdict_table(rows: Sequence[Row]) -> str:
    """The claims that the rows of one scenario and scale bear on."""
    lines = ((v.claim, spread(v.margins, "+"), v.word) for v in verdicts(rows))
    return markdown(["claim about DVN", "margin in points", "verdict"], lines)


def summary_table(rows_by_scenario: Mapping[str, Sequence[Row]]) -> str:
    """For the rows of one scale, each claim with the scenarios under their verdicts."""
    claims: dict[str, dict[str, list[str]]] = {}
    for name, rows in rows_by_scenario.items():
        for verdict in verdicts(rows):
            claims.setdefault(verdict.claim, {}).setdefault(verdict.word, []).append(name.upper())
    words = sorted({word for found in claims.values() for word in found})
    lines = (
        [claim, *(", ".join(found.get(word, [])) for word in words)]
        for claim, found in claims.items()
    )
    return markdown(["claim about DVN", *words], lines)


def sharing_table(rows: Sequence[Row]) -> str:
    """The default recipe's margins over a separate network for each task and level."""
    ours, theirs = (
        _cells(rows, method, "{task}, level {level}") for method in (BALANCED, SEPARATE)
    )
    return _margins("at equal width: DVN less independent", ours, theirs)


def equal_size_table(rows: Sequence[Row]) -> str:
    """Its top level's margins over separate networks that together store as many weights."""
    ours, theirs = (_cells(rows, method, "{task}") for method in (BALANCED, EQUAL_SIZE))
    return _margins("at equal size: DVN's top level less independent", ours, theirs)


def _cells(rows: Sequence[Row], method: str, name: str) -> dict[tuple[int, str], float]:
    """By seed and cell, a method's accuracy. Of levels that share a cell, the top one counts."""
    own = sorted((row for row in rows if row["method"] == method), key=lambda row: row["level"])
    return {(row["seed"], name.format_map(row)): 100 * row["accuracy"] for row in own}


def _margins(
    title: str, ours: Mapping[tuple[int, str], float], theirs: Mapping[tuple[int, str], float]
) -> str:
    """Each cell's margin and their mean, paired by seed, if there are any."""
    cells: dict[str, list[float]] = {}
    for seed, cell in sorted(ours.keys() & theirs.keys()):
        cells.setdefault(cell, []).append(ours[seed, cell] - theirs[seed, cell])
    if not cells:
        return ""
    means = [statistics.mean(of_seed) for of_seed in zip(*cells.values(), strict=True)]
    words = {"holds": "ahead", "does not hold": "behind"}
    found = (Verdict(name, margins) for name, margins in (cells | {"mean": means}).items())
    lines = ([v.claim, spread(v.margins, "+"), words.get(v.word, v.word)] for v in found)
    return markdown([title, "margin in points", "DVN is"], lines)


def density_table(rows: Sequence[Row]) -> str:
    """Each level's size and speed against the top level's."""
    top = rows[-1]
    lines = (
        [
            *(row["level"], f"{row['parameters'] / 1e6:.1f}M", f"{millions}M"),
            f"{row['parameters'] / top['parameters']:.1%}",
            f"{row['milliseconds']:.1f}",
            f"{top['milliseconds'] / row['milliseconds']:.1f}×",
            f"{PAPER_MILLISECONDS[-1] / milliseconds:.1f}×",
        ]
        for row, millions, milliseconds in zip(
            rows, PAPER_MILLIONS, PAPER_MILLISECONDS, strict=True
        )
    )
    return markdown(["level", "parameters", "paper", "density", "ms", "speed-up", "paper"], lines)
