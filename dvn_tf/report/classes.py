"""Accuracy by class, and the confusion matrix, for two classes or thousands."""

import collections
from collections.abc import Mapping, Sequence

from dvn_tf.report.markup import Html, figure, join, section, side_by_side, table, tag
from dvn_tf.report.reading import RunFiles
from dvn_tf.spec.tasks import Task

MOST_WITH_COUNTS = 20
MOST_IN_THE_MATRIX = 300
MOST_MISTAKES = 50
LONGEST_LABEL = 22

Cells = Sequence[Sequence[int]]


def classes_section(run: RunFiles) -> Html:
    """For each scored task, its classes from the weakest up, its mistakes, and its matrix."""
    parts = []
    for task in run.architecture.tasks:
        levels = {at: cells for (name, at), cells in run.confusion.items() if name == task.name}
        if levels:
            parts += [tag("h3", task.name), *_task(task, levels)]
    note = "On the held-out images. The mistakes and the matrix are the top level's."
    return section("Classes", note, *parts) if parts else Html()


def _task(task: Task, levels: Mapping[int, Cells]) -> list[Html]:
    top, names = levels[max(levels)], task.classes
    images: collections.Counter[int] = collections.Counter()
    for true, _, count in top:
        images[true] += count
    hits = [{t: n for t, picked, n in cells if t == picked} for cells in levels.values()]
    weakest = sorted(images, key=lambda true: (hits[-1].get(true, 0) / images[true], true))
    by_class = table(
        ["class", "images", *(f"level {level}" for level in levels)],
        ([names[t], images[t], *(h.get(t, 0) / images[t] for h in hits)] for t in weakest),
    )
    wrong = sorted((cell for cell in top if cell[0] != cell[1]), key=lambda cell: -cell[2])
    mistakes = table(
        ["class", "taken for", "images", "of the class"],
        ([names[t], names[p], n, n / images[t]] for t, p, n in wrong[:MOST_MISTAKES]),
        names=2,
    )
    shown, caption = list(range(len(names))), "Confusion: true classes down, answers across"
    if len(names) > MOST_IN_THE_MATRIX:
        shown = sorted(weakest[:MOST_IN_THE_MATRIX])
        caption += f", for the {len(shown)} weakest classes"
    tables = [
        figure("Accuracy by class, weakest first", by_class),
        figure("Commonest mistakes", mistakes if wrong else tag("p", "None.")),
    ]
    return [side_by_side(tables), figure(caption, _matrix(names, shown, top, images))]


def _matrix(
    names: Sequence[str], shown: Sequence[int], cells: Cells, images: collections.Counter[int]
) -> Html:
    small, place = len(shown) <= MOST_WITH_COUNTS, {true: at for at, true in enumerate(shown)}
    step = 32 if small else 13
    labels = [_shortened(names[true]) for true in shown]
    margin = 12 + max(sum(7 if c.isascii() else 12 for c in label) for label in labels)
    side, shapes = step * len(shown), []
    for at, label in enumerate(labels):
        middle = step * at + step / 2 + 4
        shapes.append(tag("text", label, x=-5, y=middle, text_anchor="end"))
        shapes.append(tag("text", label, x=5, y=middle, transform="rotate(-90)"))
    shapes.append(tag("rect", width=side, height=side, fill="#fafafa", stroke="#ccc"))
    for true, picked, count in cells:
        if true in place and picked in place:
            x, y = step * place[picked], step * place[true]
            # The square root keeps rare mistakes visible beside the diagonal.
            shade = (count / images[true]) ** 0.5
            tip = tag("title", f"{names[true]} → {names[picked]}: {count} of {images[true]}")
            fill = {"fill": "#0060a0" if true == picked else "#c03000", "opacity": f"{shade:.2f}"}
            shapes.append(tag("rect", tip, x=x, y=y, width=step, height=step, **fill))
            if small:
                ink = "white" if shade > 0.65 else "black"
                centre = {"x": x + step / 2, "y": y + step / 2 + 4, "text_anchor": "middle"}
                shapes.append(tag("text", count, fill=ink, **centre))
    whole = margin + side + 1
    box = f"{-margin} {-margin} {whole} {whole}"
    picture = tag("div", tag("svg", *shapes, viewBox=box, width=whole, role="img"), class_="matrix")
    if small:
        return picture
    zoom = tag("input", type="checkbox", class_="zoom")
    return join([tag("label", zoom, " Full size. Point at a cell for its classes."), picture])


def _shortened(name: str) -> str:
    return name if len(name) <= LONGEST_LABEL else name[: LONGEST_LABEL - 1] + "…"
