"""`export_model`: check the request, write and run every file, then move them into place."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import tensorflow as tf

from dvn_tf.errors import DvnError, import_extra
from dvn_tf.export import placing, quantizing
from dvn_tf.export.checks import Probe
from dvn_tf.export.converters import CONVERTERS
from dvn_tf.network.loading import Model, as_network
from dvn_tf.runtime import models
from dvn_tf.runtime.bundle import is_bundle
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.tasks import either
from dvn_tf.storage import files, runs
from dvn_tf.storage.files import user_path
from dvn_tf.training.held_out import History

FORMATS = (*CONVERTERS, "bundle")
Row = dict[str, Any]


def export_model(
    model: Model,
    out: runs.PathLike,
    format: str = "saved_model",
    *,
    task: int | str | Sequence[int | str] | None = None,
    level: int | Sequence[int] | None = None,
    quantize: str | None = None,
    data: Mapping[Any, Any] | None = None,
    progress: Progress = silent,
) -> list[Row]:
    """Writes each (task, level) as a model that needs none of our code, or all as one bundle.

        export_model("runs/demo", "exports", format="onnx", task="garments", level=1)

    Every file is run by its own engine and compared with the network before any is moved to `out`.

    Args:
        model: A run folder, a `.keras` file or a `VirtualNetwork`.
        out: The folder to write to.
        format: `saved_model`, `keras`, `litert`, `onnx` or `bundle`.
        task: One task or several; all by default.
        level: One level or several; all by default.
        quantize: `int8`, for LiteRT.
        data: For int8, `{task: source}` where the run does not know a task's images.
        progress: Told of long work.

    Returns:
        Rows of task, level, path, bytes, and the largest `difference` in the logits. For int8,
        the accuracy `before` and `after`, `agreement` and `examples` replace the difference.
    """
    _check_options(format, quantize, data)
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise DvnError(f"out must be the folder to write to, as in --out=exports; got {out!r}")
    if is_bundle(model):
        raise DvnError(f"{model} is a bundle; export from the run folder or its .keras file")
    folder = user_path(out)
    planner = models.planner_of(model)
    architecture = planner.architecture
    pairs = _pairs(architecture, task, level)
    if format == "bundle":
        return _export_bundle(model, sorted(pairs), planner.accuracies, folder, progress)

    for module in CONVERTERS[format].needs:
        import_extra(module, format, f"The {format} format")
    names, suffix = architecture.layout.names, CONVERTERS[format].suffix
    targets = {(t, at): Path(names[t - 1], f"level-{at}{suffix}") for t, at in pairs}
    tasks = {number: architecture.task(number) for number, _ in targets}
    with files.writing(folder):
        for (number, _), target in targets.items():
            placing.check_level_target(folder, tasks[number], target)
    given = {architecture.layout.locate(key)[0]: source for key, source in (data or {}).items()}
    images = {
        number: quantizing.task_data(known, given.get(number), History(model, progress), progress)
        for number, known in tasks.items()
        if quantize
    }
    net, rows = as_network(model), []
    lists = {number: Path(known.name, placing.LABELS) for number, known in tasks.items()}
    with placing.staged(folder, [*lists.values(), *targets.values()]) as stage:
        for done, ((number, at), target) in enumerate(targets.items()):
            progress("exporting", done, len(targets))
            path = stage / target
            path.parent.mkdir(parents=True, exist_ok=True)
            (stage / lists[number]).write_bytes(placing.labels(tasks[number]))
            probe = Probe(net, number, at)
            if quantize:
                found = quantizing.write_int8(net, number, at, images[number], path, progress)
            else:
                found = _write_float(net.extract(number, at), format, path, probe, folder)
            size = sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
            row = {"task": names[number - 1], "level": at, "path": str(folder / target)}
            rows.append({**row, "bytes": size, **found})
        progress("exporting", len(targets), len(targets))
    return rows


def _check_options(format: str, quantize: str | None, data: Any) -> None:
    if format not in FORMATS:
        raise DvnError(f"format must be {either(FORMATS)}; got {format!r}")
    if quantize not in (None, "int8"):
        raise DvnError(f"quantize must be int8, or be left out; got {quantize!r}")
    if quantize and format != "litert":
        raise DvnError(f"--quantize=int8 needs --format=litert; got {format!r}")
    if data is not None and not isinstance(data, Mapping):
        raise DvnError(f"data must be {{task: source}}; got a {type(data).__name__}")
    if data and not quantize:
        raise DvnError("a task's SOURCE is only for calibration; add --quantize=int8, or drop it")


def _pairs(architecture: Architecture, task: Any, level: Any) -> list[tuple[int, int]]:
    """The chosen (task, level)s, as numbers."""

    def chosen(given: Any, every: Iterable[Any]) -> Iterable[Any]:
        several = isinstance(given, list | tuple) and given
        return every if given is None else given if several else [given]

    layout = architecture.layout
    tasks = chosen(task, layout.names)
    pairs = (layout.locate(one, at) for one in tasks for at in chosen(level, layout.levels(one)))
    return list(dict.fromkeys(pairs))


def _write_float(model: Any, format: str, path: Path, probe: Probe, folder: Path) -> Row:
    converter = CONVERTERS[format]
    try:
        converter.write(model, path)
    except tf.errors.OpError as error:  # how TensorFlow reports a full disk
        raise DvnError(f"cannot write {folder}: {error.message}. Nothing was exported") from error
    outputs = converter.open(path)(probe.images)
    return {"difference": probe.compare(format, outputs["logits"], outputs.get("probabilities"))}


def _export_bundle(
    model: Model,
    pairs: Sequence[tuple[int, int]],
    accuracies: Mapping[tuple[str, int], float],
    folder: Path,
    progress: Progress,
) -> list[Row]:
    for module in ("onnx", "onnxruntime"):
        import_extra(module, "onnx", "Making a bundle")
    from dvn_tf.export.bundling import write_bundle

    with files.writing(folder):
        placing.check_bundle_target(folder)
    net = as_network(model)
    with placing.staged(folder, [Path(name) for name in placing.BUNDLE_FILES]) as stage:
        rows = write_bundle(net, pairs, accuracies, stage, progress)
    return [{"task": r["task"], "level": r["level"], "path": str(folder)} | r for r in rows]
