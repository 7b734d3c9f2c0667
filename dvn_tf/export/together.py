"""Several tasks as one file: which may share it, and which of their levels fit in it."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence

from dvn_tf.errors import DvnError
from dvn_tf.export.options import Options
from dvn_tf.runtime.answers import unknown_output
from dvn_tf.runtime.budgets import parse_budget, write_budget
from dvn_tf.runtime.footprint import Footprint, estimate_footprint
from dvn_tf.runtime.planner import Levels, Planner
from dvn_tf.spec import mobile
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.steps import Backbone
from dvn_tf.spec.tasks import Task

_SHRINKING = {"float32": 1, "float16": 2, "int8": 4}
_ESTIMATE_ERROR = 0.1
_SIDES = (224, 192, 160, 128, 96, 80, 64, 48, 32)


def check_tasks(tasks: Sequence[Task]) -> None:
    """Refuses tasks that cannot have one input."""
    if len({task.image_shape for task in tasks}) > 1:
        shapes = ", ".join(f'"{t.name}" takes {" x ".join(map(str, t.image_shape))}' for t in tasks)
        raise DvnError(
            f"a file of several tasks has one input, but {shapes}. Choose tasks that agree with "
            "--task, or export a bundle, whose predict_all takes any"
        )
    if len({task.preprocessing.resize for task in tasks}) > 1:
        ways = ", ".join(f'"{task.name}" has resize={task.preprocessing.resize}' for task in tasks)
        raise DvnError(
            f"a file of several tasks has one input, but {ways}. Choose tasks that agree with "
            "--task, train some again with the others' resize=, or export a bundle"
        )
    if any(task.name == "images" for task in tasks):
        raise DvnError(
            'a file of several tasks names its input "images" and an output after each task, so '
            "no task may have that name. Leave that task out with --task, or export a bundle"
        )


def check_output_names(tasks: Sequence[Task]) -> None:
    """Refuses a task that has the name of another's second output."""
    names = {task.name for task in tasks}
    for task in tasks:
        if (name := unknown_output(task)) in names:
            raise DvnError(
                f'task "{task.name}" has an output named "{name}", which is also the name of a '
                "task. Export the two apart with --task, or train one under another name"
            )


def write_within(
    planner: Planner,
    offered: Sequence[tuple[str, int]],
    options: Options,
    write: Callable[[Levels], Footprint],
) -> tuple[Levels, Footprint]:
    """Writes the best of the `offered` levels that fit, or with no limit, the last of each task.

    A share, such as 25%, is of the float32 weights, as in a plan. Any other budget bounds the file,
    whose size is known only once it is written.
    """
    last = dict(offered)
    if options.budget is None and options.ram is None:
        return last, write(last)
    request = planner.request(last if len(offered) == len(last) else list(last))
    least, limit = planner.least(request), Footprint(sys.maxsize, options.ram or sys.maxsize)
    if options.budget is None or str(options.budget).strip().endswith("%"):
        weights = (
            sys.maxsize if options.budget is None else parse_budget(options.budget, planner.whole)
        )
    else:
        limit = limit._replace(bytes=parse_budget(options.budget, planner.whole))
        weights = max(least, limit.bytes * _SHRINKING[options.precision])
    while True:
        levels = planner.plan(request, weights)
        estimated = options.format == "micro" and estimate_footprint(planner.architecture, levels)
        # Calibration takes a while, so what is far too large is not written.
        is_hopeless = estimated and not _fits(estimated, limit, 1 - _ESTIMATE_ERROR)
        used = estimated if estimated and is_hopeless else write(levels)
        if _fits(used, limit):
            return levels, used
        if (held := planner.bytes(levels)) <= least:
            raise _nothing_fits(planner.architecture, levels, used, limit, options)
        # A weight takes at most its float32 bytes in the file.
        weights = max(least, held - max(1, used.bytes - limit.bytes))


def _fits(used: Footprint, limit: Footprint, factor: float = 1) -> bool:
    return all(factor * size <= most for size, most in zip(used, limit, strict=True))


def _nothing_fits(
    architecture: Architecture, levels: Levels, used: Footprint, limit: Footprint, options: Options
) -> DvnError:
    tasks = ", ".join(levels)
    if options.format != "micro":
        remedy = "choose fewer tasks" if options.precision == "int8" else "add --quantize=int8"
        return DvnError(
            f"nothing fits in a budget of {limit.bytes:,} bytes: the smallest file for {tasks} has "
            f"{used.bytes:,} bytes ({write_budget(used.bytes)}). Raise the budget, or {remedy}"
        )
    limits = zip(limit, ("flash", "RAM"), strict=True)
    given = " and ".join(f"{most:,} bytes of {what}" for most, what in limits if most < sys.maxsize)
    remedy = "No image size or backbone would fit either; raise the limits, or choose fewer tasks"
    if alternatives := list(_alternatives(architecture, levels, limit)):
        remedy = f"This would fit: {'; or '.join(alternatives)}"
    return DvnError(
        f"nothing fits in {given}: at level {max(levels.values())}, the file for {tasks} needs "
        f"about {write_budget(used.bytes)} of flash and {write_budget(used.ram_bytes)} of RAM. "
        + remedy
    )


def _alternatives(architecture: Architecture, levels: Levels, limit: Footprint) -> Iterator[str]:
    """A lower level, a smaller image, and the backbone that fits at the largest image size."""
    lowest = dict.fromkeys(levels, 1)
    if levels != lowest and _fits(
        estimate_footprint(architecture, lowest), limit, 1 + _ESTIMATE_ERROR / 2
    ):
        yield "--level=1"
    tasks = [architecture.task(name) for name in levels]
    layout = architecture.layout.of_tasks([architecture.layout.locate(t)[0] for t in levels])
    best = 0
    if fitted := _largest_image(tasks, architecture.backbone, layout, levels, limit):
        best, flag = fitted
        yield f"training again with {flag}"
    others = {
        name: fitted
        for name in mobile.FAMILIES
        if (fitted := _largest_image(tasks, name, None, lowest, limit)) and fitted[0] > best
    }
    if others:
        name = max(others, key=lambda name: (others[name][0], name))
        yield f"training again with --pretrained={name} {others[name][1]}, for its level 1"


def _largest_image(
    tasks: Sequence[Task],
    backbone: str | Backbone,
    layout: Layout | None,
    levels: Levels,
    limit: Footprint,
) -> tuple[int, str] | None:
    """The largest image of the tasks' proportions at which the levels fit, and its flag."""
    height, width, colours = tasks[0].image_shape
    longest = max(height, width)
    for side in (longest, *(side for side in _SIDES if side < longest)):
        shape = max(1, height * side // longest), max(1, width * side // longest), colours
        resized = [Task.from_json(task.to_json() | {"image_shape": shape}) for task in tasks]
        with contextlib.suppress(DvnError):
            used = estimate_footprint(Architecture.of(resized, backbone, layout), levels)
            if _fits(used, limit, 1 + _ESTIMATE_ERROR / 2):
                return side, f"--image_size={side if height == width else f'{shape[1]}x{shape[0]}'}"
    return None
