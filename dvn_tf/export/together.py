"""Several tasks as one ordinary file, with one input and an output of probabilities for each."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import keras

from dvn_tf.errors import DvnError
from dvn_tf.export.converters import write_litert
from dvn_tf.export.rounding import Int8
from dvn_tf.layers.windows import FLOAT32
from dvn_tf.network.extraction import extract_together
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.runtime.budgets import Budget, parse_budget, write_budget
from dvn_tf.runtime.planner import Levels, Planner
from dvn_tf.spec.architecture import BYTES_PER_WEIGHT
from dvn_tf.spec.tasks import Task


def check_tasks(tasks: Sequence[Task]) -> None:
    """Refuses tasks that cannot have one input."""
    if len({task.image_shape for task in tasks}) > 1:
        shapes = ", ".join(f'"{t.name}" takes {" x ".join(map(str, t.image_shape))}' for t in tasks)
        raise DvnError(
            f"--together has one input, but {shapes}. Choose tasks that agree with --task, or "
            "export a bundle, whose predict_all takes any"
        )
    if len({task.preprocessing.resize for task in tasks}) > 1:
        ways = ", ".join(f'"{task.name}" has resize={task.preprocessing.resize}' for task in tasks)
        raise DvnError(
            f"--together has one input, but {ways}. Choose tasks that agree with --task, train "
            "some again with the others' resize=, or export a bundle"
        )
    if any(task.name == "images" for task in tasks):
        raise DvnError(
            '--together names its input "images" and an output after each task, so no task may '
            "have that name. Leave that task out with --task, or export a bundle"
        )


def write_together(net: VirtualNetwork, levels: Levels, path: Path, int8: Int8 | None) -> None:
    """Writes a `.onnx` or a `.tflite` file."""
    pairs = {task: net.layout.locate(task, level) for task, level in levels.items()}
    (_write_onnx if path.suffix == ".onnx" else _write_litert)(net, pairs, path, int8)


def write_within(
    planner: Planner,
    tasks: Sequence[str],
    budget: Budget,
    int8: Int8 | None,
    write: Callable[[Levels], int],
) -> Levels:
    """Writes the best levels that fit, and returns them. `write` gives the file's bytes.

    A share, such as 25%, is of the float32 weights, as in a plan. Any other budget bounds the file,
    whose size is known only once it is written.
    """
    request, limit = planner.request(tasks), parse_budget(budget, planner.whole)
    if str(budget).strip().endswith("%"):
        write(levels := planner.plan(request, limit))
        return levels
    least, weights = planner.least(request), limit * (BYTES_PER_WEIGHT if int8 else 1)
    while (size := write(levels := planner.plan(request, max(weights, least)))) > limit:
        if (held := planner.bytes(levels)) <= least:
            raise DvnError(
                f"nothing fits in a budget of {limit:,} bytes: the smallest file for "
                f"{', '.join(tasks)} has {size:,} bytes ({write_budget(size)}). Raise the budget, "
                f"or {'choose fewer tasks' if int8 else 'add --quantize=int8'}"
            )
        weights = held - (size - limit)  # A weight takes at most its float32 bytes in the file.
    return levels


def _write_onnx(
    net: VirtualNetwork, pairs: Mapping[str, tuple[int, int]], path: Path, int8: Int8 | None
) -> None:
    from dvn_tf.export.graphs import Graph
    from dvn_tf.export.stages import Level

    graph = Graph(int8, mark=":")  # No task's name has a colon.
    for name, pair in pairs.items():
        level, size = Level(net.body, *pair), net.architecture.task(name).target.size
        graph.output(name, level.activate(graph, level.whole(graph)), ["batch", size])
    path.write_bytes(graph.serialised())


def _write_litert(
    net: VirtualNetwork, pairs: Mapping[str, tuple[int, int]], path: Path, int8: Int8 | None
) -> None:
    from dvn_tf.export import litert

    images, logits = extract_together(net.body, list(pairs.values()))
    # TensorFlow allows fewer characters in a name than a task's may have.
    targets = [net.architecture.task(name).target for name in pairs]
    outputs = {
        f"output{number}": keras.layers.Activation(target.activation, **FLOAT32)(x)
        for number, (target, x) in enumerate(zip(targets, logits, strict=True))
    }
    write_litert(keras.Model(images, outputs, **FLOAT32), path)
    with litert.editing(path) as model:
        litert.rename_outputs(model, dict(zip(outputs, pairs, strict=True)))
        if int8:
            litert.round_kernels(model, int8)
