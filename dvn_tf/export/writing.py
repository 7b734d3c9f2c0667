"""`export_model`: check the request, write and run every file, then move them into place."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dvn_tf.errors import DvnError, import_extra
from dvn_tf.evaluation.held_out import DataHistory
from dvn_tf.export import placing, quantizing
from dvn_tf.export.checks import Checker
from dvn_tf.export.converters import CONVERTERS
from dvn_tf.export.jobs import Job
from dvn_tf.export.replacing import plan_replacement
from dvn_tf.export.rounding import Int8
from dvn_tf.export.together import check_tasks
from dvn_tf.network.loading import Model, as_network
from dvn_tf.runtime import models
from dvn_tf.runtime.budgets import Budget, parse_budget
from dvn_tf.runtime.bundle import is_bundle
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.tasks import Task, either
from dvn_tf.storage import files, runs
from dvn_tf.storage.files import user_path

FORMATS = (*CONVERTERS, "mediapipe", "bundle")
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
    quantize: str | None = None,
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
        format: `saved_model`, `keras`, `litert`, `onnx`, `mediapipe` or `bundle`.
        task: One task or several; all by default.
        level: One level or several; all by default.
        together: Writes the tasks as one LiteRT or ONNX file, each at its top level by default.
        budget: With `together`, chooses the best levels whose file is no larger, as in `1MB`.
        quantize: `int8`, for `litert`, `mediapipe`, `bundle` and `together`.
        data: For int8, `{task: source}` where the run does not know a task's images.
        replace: Discards earlier exports in `out` that are of another model, or that have these
            names and another precision or format. Without it, they stop the export.
        progress: Told of long work.

    Returns:
        Rows of task, level, path, bytes, and the largest `difference` in the outputs. For int8,
        the accuracy `before` and `after`, `agreement` and `examples` replace the difference.
    """
    _check_options(format, together, quantize, data)
    _check_together(format, together, level, budget)
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise DvnError(f"out must be the folder to write to, as in --out=exports; got {out!r}")
    if is_bundle(model):
        raise DvnError(f"{model} is a bundle; export from the run folder or its .keras file")
    folder = user_path(out)
    planner = models.planner_of(model)
    pairs = _pairs(planner.architecture, task, level)
    tasks = {number: planner.architecture.task(number) for number, _ in pairs}
    if together:
        check_tasks(list(tasks.values()))
    _import_engines(format)
    with files.writing(folder):
        targets = _targets(format, together, tasks, pairs, folder, replace)
        net, kind = as_network(model), (quantize or "float32", format)
        replacement = plan_replacement(net, folder, targets, kind, replace)
    given = {planner.architecture.layout.locate(key)[0]: s for key, s in (data or {}).items()}
    images = {
        number: quantizing.task_data(
            known, given.get(number), DataHistory(model, progress), progress
        )
        for number, known in tasks.items()
        if quantize
    }
    checker = Checker(net, format, images, progress)
    for pair in dict(pairs).items() if together and budget is None else pairs:
        checker.check_finite(*pair)
    lists = {Path(t.name, placing.LABELS): t for t in tasks.values() if format != "bundle"}
    with placing.staged(folder, [*lists, *targets], replacement.deleted) as stage:
        for path, known in lists.items():
            (stage / path).parent.mkdir()
            (stage / path).write_bytes(placing.labels(known))
        job = Job(
            checker, planner, stage, folder, Int8.of(planner.architecture) if quantize else None
        )
        if format == "bundle":
            rows = job.bundle(sorted(pairs))
        elif together:
            rows = job.together(pairs, budget, targets[0])
        else:
            rows = job.each_level(pairs, targets)
    replacement.report(folder)
    return rows


def _check_options(format: str, together: bool, quantize: str | None, data: Any) -> None:
    if format not in FORMATS:
        raise DvnError(f"format must be {either(FORMATS)}; got {format!r}")
    if quantize not in (None, "int8"):
        raise DvnError(f"quantize must be int8, or be left out; got {quantize!r}")
    if quantize and not (together or format in ("litert", "mediapipe", "bundle")):
        raise DvnError(
            "--quantize=int8 needs --format=litert, mediapipe or bundle, or onnx with --together; "
            f"got {format!r}"
        )
    if data is not None and not isinstance(data, Mapping):
        raise DvnError(f"data must be {{task: source}}; got a {type(data).__name__}")
    if data and not quantize:
        raise DvnError(
            "a task's SOURCE is only for calibration and scoring; add --quantize=int8, or drop it"
        )


def _check_together(format: str, together: bool, level: Any, budget: Budget | None) -> None:
    if together and format not in ("litert", "onnx"):
        raise DvnError(f"--together needs --format=litert or --format=onnx; got {format!r}")
    if budget is not None and not together:
        raise DvnError("--budget chooses the levels of --together; add that, or give --level")
    if budget is not None and level is not None:
        raise DvnError("give a level or a budget, not both")
    if together and isinstance(level, list | tuple) and len(level) > 1:
        raise DvnError(f"--together holds one level of each task; got the levels {list(level)}")
    parse_budget(budget, 10**9)


def _pairs(architecture: Architecture, task: Any, level: Any) -> list[tuple[int, int]]:
    """The chosen (task, level)s, as numbers."""

    def chosen(given: Any, every: Iterable[Any]) -> Iterable[Any]:
        several = isinstance(given, list | tuple) and given
        return every if given is None else given if several else [given]

    layout = architecture.layout
    tasks = chosen(task, layout.names)
    pairs = (layout.locate(one, at) for one in tasks for at in chosen(level, layout.levels(one)))
    return list(dict.fromkeys(pairs))


def _import_engines(format: str) -> None:
    extra = {"mediapipe": "litert", "bundle": "onnx"}.get(format, format)
    for module in CONVERTERS[extra].needs:
        import_extra(module, extra, f"The {format} format")


def _targets(
    format: str,
    together: bool,
    tasks: Mapping[int, Task],
    pairs: Sequence[tuple[int, int]],
    folder: Path,
    replace: bool,
) -> list[Path]:
    """What will be written within the folder, apart from labels. Refuses if its place is taken."""
    if format == "bundle":
        placing.check_bundle_target(folder)
        return list(map(Path, placing.BUNDLE_FILES))
    suffix = CONVERTERS["litert" if format == "mediapipe" else format].suffix
    targets = {Path(tasks[t].name, f"level-{level}{suffix}"): [tasks[t]] for t, level in pairs}
    if together:
        targets = {Path(placing.TOGETHER + suffix): list(tasks.values())}
    for target, held in targets.items():
        placing.check_target(folder, held, target, replace)
    return list(targets)
