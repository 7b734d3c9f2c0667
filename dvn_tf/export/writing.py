"""`export_model`: check the request, write and run every file, then move them into place."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dvn_tf.errors import DvnError, import_extra
from dvn_tf.evaluation.held_out import DataHistory
from dvn_tf.export import calibration, placing, web
from dvn_tf.export.checks import Checker
from dvn_tf.export.converters import CONVERTERS
from dvn_tf.export.jobs import Job
from dvn_tf.export.options import Options, checked_options
from dvn_tf.export.replacing import plan_replacement
from dvn_tf.export.together import check_tasks
from dvn_tf.network.loading import Model, as_network
from dvn_tf.runtime import models
from dvn_tf.runtime.budgets import Budget
from dvn_tf.runtime.bundle import is_bundle
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.tasks import Task
from dvn_tf.storage import files, runs
from dvn_tf.storage.files import user_path

Row = dict[str, Any]


def export_model(
    model: Model,
    out: runs.PathLike,
    format: str = "saved_model",
    *,
    task: int | str | Sequence[int | str] | None = None,
    level: int | Sequence[int] | None = None,
    together: bool = False,
    budget: Budget | None = None,
    ram: Budget | None = None,
    quantize: str | None = None,
    batch_size: int | None = None,
    data: Mapping[Any, Any] | None = None,
    replace: bool = False,
    progress: Progress = silent,
) -> list[Row]:
    """Writes each (task, level) as a model that needs none of our code, or several as one.

        export_model("runs/demo", "exports", format="onnx", task="garments", level=1)

    Every file is run by its own engine and compared with the network before any is moved to `out`.

    Args:
        model: A run folder, a `.keras` file or a `VirtualNetwork`.
        out: The folder to write to.
        format: `saved_model`, `keras`, `litert`, `onnx`, `mediapipe`, `micro`, `bundle`
            or `web`.
        task: One task or several; all by default.
        level: One level or several; all by default.
        together: Writes the tasks as one LiteRT or ONNX file, each at its top level by default.
        budget: With `together` or `micro`, chooses the best levels whose file is no larger, as
            in `1MB`.
        ram: With `micro`, chooses the best levels whose arena is no larger, as in `512kB`.
        quantize: `int8` computes in integers, and `float16` stores the weights as that. Neither
            is for `saved_model` or `keras`, and `micro` is always `int8`.
        batch_size: Fixes the batch of a LiteRT or ONNX file, which is otherwise of any size.
        data: For quantising, `{task: source}` where the run does not know a task's images.
        replace: Discards earlier exports in `out` that are of another model, or that have these
            names and another precision or format. Without it, they stop the export.
        progress: Told of long work.

    Returns:
        Rows of task, level, path, bytes, and the largest `difference` in the outputs. If they are
        quantised, the accuracy `before` and `after`, `agreement` and `examples` replace the
        difference. `micro` adds `ram_bytes`.
    """
    if is_page := format == "web":  # The page runs the ONNX file that has every task.
        web.check_batch_size(batch_size)
        format, together = "onnx", True
    options = checked_options(format, quantize, together, level, batch_size, budget, ram)
    _check_data(data, options)
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise DvnError(f"out must be the folder to write to, as in --out=exports; got {out!r}")
    if is_bundle(model):
        raise DvnError(f"{model} is a bundle; export from the run folder or its .keras file")
    folder = user_path(out)
    planner = models.planner_of(model)
    pairs = _pairs(planner.architecture, task, level)
    tasks = {number: planner.architecture.task(number) for number, _ in pairs}
    if options.together:
        check_tasks(list(tasks.values()))
    for module in CONVERTERS[options.engine].needs:
        import_extra(module, options.engine, f"The {format} format")
    with files.writing(folder):
        targets = _targets(options, tasks, pairs, folder, replace)
        net, kind = as_network(model), (options.precision, format)
        replacement = plan_replacement(net, folder, targets, kind, replace)
        page = web.Page(folder, tasks.values()) if is_page else None
    given = {planner.architecture.layout.locate(key)[0]: s for key, s in (data or {}).items()}
    images = {
        number: calibration.task_data(
            known, given.get(number), DataHistory(model, progress), progress
        )
        for number, known in tasks.items()
        if options.precision != "float32"
    }
    checker = Checker(net, options, images, progress)
    takes_top_levels = options.together and budget is None and ram is None
    for pair in dict(pairs).items() if takes_top_levels else pairs:
        checker.check_finite(*pair)
    lists = {Path(t.name, placing.LABELS): t for t in tasks.values() if format != "bundle"}
    page_files = map(Path, web.FILES if page else ())
    with placing.staged(folder, [*lists, *targets, *page_files], replacement.deleted) as stage:
        for path, known in lists.items():
            (stage / path).parent.mkdir()
            (stage / path).write_bytes(placing.labels(known))
        job = Job(checker, planner, stage, folder, options)
        if format == "bundle":
            rows = job.bundle(sorted(pairs))
        elif options.together:
            rows = job.together(pairs, targets[0])
            if page:
                page.write_beside(stage / targets[0])
        else:
            rows = job.each_level(pairs, targets)
    replacement.report(folder)
    return rows


def _check_data(data: Any, options: Options) -> None:
    if data is not None and not isinstance(data, Mapping):
        raise DvnError(f"data must be {{task: source}}; got a {type(data).__name__}")
    if data and options.precision == "float32":
        raise DvnError(
            "a task's SOURCE is only for calibration and scoring; add --quantize=int8, or drop it"
        )


def _pairs(architecture: Architecture, task: Any, level: Any) -> list[tuple[int, int]]:
    """The chosen (task, level)s, as numbers."""

    def chosen(given: Any, every: Iterable[Any]) -> Iterable[Any]:
        several = isinstance(given, list | tuple) and given
        return every if given is None else given if several else [given]

    layout = architecture.layout
    tasks = chosen(task, layout.names)
    pairs = (layout.locate(one, at) for one in tasks for at in chosen(level, layout.levels(one)))
    return list(dict.fromkeys(pairs))


def _targets(
    options: Options,
    tasks: Mapping[int, Task],
    pairs: Sequence[tuple[int, int]],
    folder: Path,
    replace: bool,
) -> list[Path]:
    """What will be written within the folder, apart from labels. Refuses if its place is taken."""
    if options.format == "bundle":
        placing.check_bundle_target(folder)
        return list(map(Path, placing.BUNDLE_FILES))
    suffix = CONVERTERS[options.engine].suffix
    targets = {Path(tasks[t].name, f"level-{level}{suffix}"): [tasks[t]] for t, level in pairs}
    if options.together:
        targets = {Path(placing.TOGETHER + suffix): list(tasks.values())}
    for target, held in targets.items():
        placing.check_target(folder, held, target, replace)
    if options.format == "micro":
        placing.check_c_targets(folder)
        return [*targets, *map(Path, placing.C_FILES)]
    return list(targets)
