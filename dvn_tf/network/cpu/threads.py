"""How TensorFlow's threads are used on a small CPU."""

import contextlib
import os
from collections.abc import Callable, Sequence

import tensorflow as tf

MAX_CORES = 2
Chain = Callable[[tf.Tensor], Sequence[tf.Tensor]]


def on_cpu() -> bool:
    """Whether TensorFlow computes on the CPU. Nothing in this folder applies otherwise."""
    return not tf.config.get_visible_devices("GPU")


def prefer_inter_op_threads() -> None:
    """Gives each core whole operations, rather than a share of each.

    A step has several independent networks, so this keeps the cores busy without waiting on each
    other. It was measured on 2 cores, so larger machines keep TensorFlow's defaults, as does a
    process that has chosen its threads or already started TensorFlow.
    """
    threading = tf.config.threading
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    chosen = (
        threading.get_intra_op_parallelism_threads()
        or threading.get_inter_op_parallelism_threads()
        or {"TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS"} & os.environ.keys()
    )
    if not chosen and cores and cores <= MAX_CORES and on_cpu():
        with contextlib.suppress(RuntimeError):
            threading.set_intra_op_parallelism_threads(1)
            threading.set_inter_op_parallelism_threads(MAX_CORES)


def split_across_cores(chain: Chain) -> Chain:
    """Where a core takes whole operations, gives each its own share of a batch.

    The shares are copies in one graph: oneDNN's kernels crash if two threads call one graph.
    """
    if not on_cpu() or tf.config.threading.get_intra_op_parallelism_threads() != 1:
        return chain
    traced = tf.function(chain, autograph=False)

    def shared_out(batch: tf.Tensor) -> list[tf.Tensor]:
        size = -(-batch.shape[0] // MAX_CORES)
        shares = [traced(batch[start : start + size]) for start in range(0, batch.shape[0], size)]
        return [tf.concat(outputs, 0) for outputs in zip(*shares, strict=True)]

    return shared_out
