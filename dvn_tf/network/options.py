"""Reads what Keras lets a caller pass: losses, their weights, metrics and class weights."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import keras

from dvn_tf.errors import DvnError
from dvn_tf.network.scores import Pair, log_name
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.layout import Layout


def _by_task(layout: Layout, given: Any) -> dict[str, Any]:
    """One value for all tasks, or {task: value}, as the latter."""
    if isinstance(given, Mapping):
        return {layout.names[layout.locate(task)[0] - 1]: each for task, each in given.items()}
    return dict.fromkeys(layout.names, given)


def _check_takes_logits(what: str, given: Any) -> None:
    name = getattr(given, "__name__", "")
    config = given.get_config() if hasattr(given, "get_config") else {}
    stock_function = name.endswith("crossentropy") and given.__module__.startswith("keras")
    if stock_function or config.get("from_logits") is False:
        raise DvnError(
            f"the network gives logits, so a {what} needs from_logits=True, as in "
            f"SparseCategoricalCrossentropy(from_logits=True); got {name or config.get('name')}"
        )


class _Function(keras.losses.Loss):
    def __init__(self, function: Any) -> None:
        super().__init__(dtype="float32")
        self.call = function


def read_losses(layout: Layout, given: Any) -> dict[str, keras.losses.Loss]:
    """`loss=`: one for all tasks, a list with one for each, or {task: loss}."""
    if isinstance(given, list | tuple):
        if len(given) != len(layout.names):
            raise DvnError(f"a list of losses must have one for each task; got {len(given)}")
        given = dict(zip(layout.names, given, strict=True))
    found = {t: keras.losses.get(x) for t, x in _by_task(layout, given).items() if x is not None}
    for loss in found.values():
        _check_takes_logits("loss", loss)
        if getattr(loss, "reduction", "sum") in (None, "none"):
            raise DvnError("a loss must reduce a batch to one number; got reduction=None")
    return {t: x if isinstance(x, keras.losses.Loss) else _Function(x) for t, x in found.items()}


def read_loss_weights(layout: Layout, given: Any) -> dict[tuple[str, int], float]:
    """`loss_weights=`: a list with one for each task, or by task or `TASK_levelL`."""
    if isinstance(given, list | tuple) and len(given) == len(layout.names):
        given = dict(zip(layout.names, given, strict=True))
    rule = "loss_weights must be {task: weight} or {TASK_levelL: weight}, each 0 or more"
    if given is not None and not isinstance(given, Mapping):
        raise DvnError(f"{rule}; got {given!r}")
    levels = {log_name(layout, *pair): pair for pair in layout.pairs()}
    found: dict[tuple[str, int], float] = {}
    for key, weight in (given or {}).items():
        if not _is_weight(weight):
            raise DvnError(f"{rule}; got {weight!r} for {key!r}")
        task, level = levels[key] if key in levels else (layout.locate(key)[0], None)
        for at in [level] if level else layout.levels(task):
            pair = layout.names[task - 1], at
            found[pair] = found.get(pair, 1.0) * float(weight)
    return found


def read_metrics(
    layout: Layout, metrics: Any, weighted_metrics: Any
) -> dict[Pair, list[tuple[keras.metrics.Metric, bool]]]:
    """A copy of each metric for each (task, level), with whether it is weighted."""
    found: dict[Pair, list[tuple[keras.metrics.Metric, bool]]] = {p: [] for p in layout.pairs()}
    for given, weighted in ((metrics, False), (weighted_metrics, True)):
        for name, listed in _by_task(layout, given).items():
            for each in listed if isinstance(listed, list | tuple) else filter(None, [listed]):
                if each in ("accuracy", "acc") and not weighted:
                    continue  # It is always reported.
                task = layout.locate(name)[0]
                for level in layout.levels(task):
                    own = found[task, level]
                    taken = {log_name(layout, task, level, "accuracy"), *(m.name for m, _ in own)}
                    own.append(
                        (_copy(each, log_name(layout, task, level), taken, weighted), weighted)
                    )
    return found


def _accuracy(labels: Any, logits: Any) -> Any:
    sparse = len(labels.shape) == 1 or labels.shape[1] == 1
    hits = (
        keras.metrics.sparse_categorical_accuracy if sparse else keras.metrics.categorical_accuracy
    )
    return hits(labels, logits)


def _copy(given: Any, prefix: str, taken: set[str], weighted: bool) -> keras.metrics.Metric:
    metric: Any = _accuracy if given in ("accuracy", "acc") else keras.metrics.get(given)
    _check_takes_logits("metric", metric)
    is_metric = isinstance(metric, keras.metrics.Metric)
    own = metric.name if is_metric else metric.__name__.strip("_<>")
    name = (
        f"{prefix}_weighted_{own}" if weighted and f"{prefix}_{own}" in taken else f"{prefix}_{own}"
    )
    if name in taken:
        raise DvnError(f'metrics must have different names, and "accuracy" is ours; got "{own}"')
    if is_metric:
        return type(metric).from_config(metric.get_config() | {"name": name})
    return keras.metrics.MeanMetricWrapper(metric, name=name)


def read_class_weights(architecture: Architecture, given: Any) -> dict[str, list[float]]:
    """`class_weight=`: {task: {class: weight}}, or with one task, {class: weight}."""
    rule = "class_weight must be {task: {class number or name: weight}}"
    if given and len(architecture.tasks) == 1 and all(map(_is_weight, dict(given).values())):
        given = {1: given}
    found = {}
    for key, weights in dict(given or {}).items():
        if not isinstance(weights, Mapping):
            raise DvnError(f"{rule}, since each task has its own classes; got {given!r}")
        task = architecture.task(key)
        if task.target.label_dtype != "int32":
            raise DvnError(f'class_weight needs one class an image; task "{task.name}" has none')
        found[task.name] = [1.0] * len(task.classes)
        for label, weight in weights.items():
            number = task.classes.index(label) if label in task.classes else label
            if number not in range(len(task.classes)) or not _is_weight(weight):
                raise DvnError(f'{rule}; got {label!r}: {weight!r} for task "{task.name}"')
            found[task.name][int(number)] = float(weight)
    return found


def _is_weight(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 <= float(value) < math.inf
