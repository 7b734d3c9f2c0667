"""Times a whole training step, ours against the peers, taking turns in one run.

    python -m experiments.benchmarks.training

Each contender lives in its own process, and only one runs at a time. A ratio is the peer's time
over ours in the same round: the median over the rounds, with the least and the greatest.
It needs PyTorch, and takes about a quarter of an hour on 2 cores.
"""

import itertools
import multiprocessing
import os
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from absl import app, flags

import dvn_tf as dvn
from experiments.benchmarks.shapes import Shapes


class Case(NamedTuple):
    """As many tasks as units, of 32 pixels and 10 classes."""

    backbone: str
    units: int
    batch_size: int


CASES = {"k2": Case("wrn-14-2", 2, 128), "k4": Case("resnet-10", 4, 32)}
PEERS = ["pytorch", "torch.compile", "naive", "xla", "convolutions"]
Timer = Callable[[int], list[float]]


def random_batch(tasks: Sequence[dvn.Task], size: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """One batch of noise for each task."""
    rng = np.random.default_rng(0)
    return {
        task.name: (
            rng.integers(0, 256, (size, *task.image_shape), np.uint8),
            rng.integers(0, len(task.classes), size, np.int32),
        )
        for task in tasks
    }


def fit_timer(model: Any, batch: Any, **options: Any) -> Timer:
    """Times steps through Keras' `fit`, with its stock optimizer."""
    import keras
    import tensorflow as tf

    model.compile(optimizer=keras.optimizers.SGD(0.01, momentum=0.9, nesterov=True), **options)
    dataset = tf.data.Dataset.from_tensors(batch).repeat()
    ends: list[float] = []

    class Clock(keras.callbacks.Callback):
        def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
            ends.append(time.perf_counter())

    def timer(steps: int) -> list[float]:
        ends.clear()
        model.fit(dataset, steps_per_epoch=steps + 1, callbacks=[Clock()], verbose=0, shuffle=False)
        return list(np.diff(ends))

    return timer


def _call_timer(step: Callable[[], None]) -> Timer:
    def timer(steps: int) -> list[float]:
        ends = []
        for _ in range(steps + 1):
            step()
            ends.append(time.perf_counter())
        return list(np.diff(ends))

    return timer


def _contender(name: str, case: Case, precision: str) -> tuple[Timer, int | None]:
    """A contender's timer, and its parameters where they should equal ours."""
    tasks = [dvn.Task(f"task{number}", 10, (32, 32, 3)) for number in range(case.units)]
    batch = random_batch(tasks, case.batch_size)
    if name in ("pytorch", "torch.compile"):
        from experiments.benchmarks import torch_peer

        peer = torch_peer.SlicedNetwork(tasks, case.backbone, case.units)
        options = {"bfloat16": precision == "bfloat16", "compiled": name != "pytorch"}
        step = torch_peer.training_step(peer, list(batch.values()), **options)
        return _call_timer(step), sum(weight.numel() for weight in peer.parameters())

    from experiments.benchmarks import keras_peers

    shapes = Shapes(tasks, case.backbone, case.units)
    dtype = "float32" if precision == "float32" else f"mixed_{precision}"
    if name == "naive":
        return fit_timer(keras_peers.MaskedNetwork(shapes, dtype), batch), None
    # The convolutions run under the thread settings that building a network chooses.
    net = dvn.VirtualNetwork(tasks, case.backbone, dtype=dtype)
    if name == "convolutions":
        return _call_timer(keras_peers.convolutions(shapes, case.batch_size, precision)), None
    parameters = sum(int(np.prod(weight.shape)) for weight in net.trainable_weights)
    return fit_timer(net, batch, jit_compile=name == "xla"), parameters


def _serve(pipe: Connection, name: str, case: Case, precision: str) -> None:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")  # for the Keras peers as for ours
    timer, parameters = _contender(name, case, precision)
    timer(1)
    pipe.send(parameters)
    while steps := pipe.recv():
        pipe.send(statistics.median(timer(steps)))


def race(
    case: Case, entries: Sequence[tuple[str, str]], rounds: int, steps: int
) -> dict[tuple[str, str], list[float]]:
    """Each (contender, precision)'s seconds for a step, in every round."""
    context, pipes, counts = multiprocessing.get_context("spawn"), {}, set()
    for name, precision in entries:
        ours, theirs = context.Pipe()
        # A folder stands for another checkout of ours. A new process takes this one's path.
        checkout = [name] if Path(name, "dvn_tf").is_dir() else []
        sys.path[:0] = checkout
        job = theirs, "ours" if checkout else name, case, precision
        context.Process(target=_serve, args=job).start()
        del sys.path[: len(checkout)]
        theirs.close()
        try:
            counts.add(ours.recv())
            pipes[name, precision] = ours
        except EOFError:
            print(f"{name} does not run here in {precision}")
    seconds: dict[tuple[str, str], list[float]] = {entry: [] for entry in pipes}
    try:
        if len(counts - {None}) != 1:
            raise RuntimeError(f"the peers must have our parameter count; got {counts}")
        print(f"{case}: {max(counts - {None}):,} parameters, ours and the PyTorch peer's")
        for _, (entry, pipe) in itertools.product(range(rounds), pipes.items()):
            pipe.send(steps)
            seconds[entry].append(pipe.recv())
    finally:
        for pipe in pipes.values():
            pipe.send(0)
    return seconds


def _ratio(theirs: Sequence[float], ours: Sequence[float]) -> str:
    ratios = np.divide(theirs, ours)
    return f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"


def main(argv: Sequence[str]) -> None:
    """Prints one table for each case."""
    values = flags.FLAGS
    for case in values.cases:
        entries = [(name, p) for p in values.precisions for name in ["ours", *values.peers]]
        seconds = race(CASES[case], entries, values.rounds, values.steps)
        for (name, precision), times in seconds.items():
            ratio = _ratio(times, seconds["ours", precision])
            print(f"  {precision:<10}{name:<15}{statistics.median(times) * 1e3:7.0f} ms  {ratio}")
        if {("naive", "float32"), ("ours", "bfloat16")} <= seconds.keys():
            ratio = _ratio(seconds["naive", "float32"], seconds["ours", "bfloat16"])
            print(f"  naive in Keras' default float32, over ours in bfloat16: {ratio}", flush=True)


if __name__ == "__main__":
    flags.DEFINE_list("cases", list(CASES), "Which networks.")
    flags.DEFINE_list("precisions", ["float32", "bfloat16"], "Which precisions.")
    flags.DEFINE_list(
        "peers", PEERS, "Or the folder of another checkout; xla is ours with jit_compile."
    )
    flags.DEFINE_integer("rounds", 7, "How many turns each contender takes.")
    flags.DEFINE_integer("steps", 3, "Timed steps in a turn.")
    app.run(main)
