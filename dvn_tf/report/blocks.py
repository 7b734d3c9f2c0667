"""A picture of the kernel blocks that each (task, level) uses."""

import itertools

from dvn_tf.report.markup import Html, figure, section, side_by_side, tag
from dvn_tf.spec.layout import Layout

SIDE = 84
_FILLS = {"within": "#0072b2", "between": "#8cc4e8", "idle": "#e9e9e9"}


def blocks_section(layout: Layout) -> Html:
    """One small grid for each level, under its task."""
    tasks = (
        figure(name, tag("div", *(_grid(layout, name, at) for at in layout.levels(name))))
        for name in layout.names
    )
    return section(
        "Blocks",
        "Each square is one layer's kernel: input units run down, and output units across. Dark "
        "blocks lie within a unit, light ones are interconnections, and grey ones are stored but "
        "not used by this level.",
        side_by_side(tasks),
    )


def _grid(layout: Layout, task: str, level: int) -> Html:
    units = layout.units(task, level)
    sizes = [SIDE * width / sum(layout.widths) for width in layout.widths]
    edges = [0, *itertools.accumulate(sizes)]
    cells = []
    for i, o in layout.blocks():
        kind = "idle" if not {i, o} <= set(units) else "within" if i == o else "between"
        place = {
            "x": edges[o - 1],
            "y": edges[i - 1],
            "width": sizes[o - 1],
            "height": sizes[i - 1],
        }
        rounded = {key: f"{value:.1f}" for key, value in place.items()}
        cells.append(tag("rect", **rounded, fill=_FILLS[kind], stroke="white", class_=kind))
    label = f"units {' '.join(map(str, units))}"
    picture = tag("svg", tag("title", label), *cells, width=SIDE, height=SIDE, role="img")
    return tag("div", picture, tag("div", f"level {level}"), class_="kernel")
