"""How TensorFlow's threads are used on a small CPU."""

import contextlib
import os

import tensorflow as tf

MOST_CORES = 2


def on_cpu() -> bool:
    """Whether TensorFlow computes on the CPU. Nothing in this folder applies otherwise."""
    return not tf.config.get_visible_devices("GPU")


def prefer_whole_ops() -> None:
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
    if not chosen and cores and cores <= MOST_CORES and on_cpu():
        with contextlib.suppress(RuntimeError):
            threading.set_intra_op_parallelism_threads(1)
            threading.set_inter_op_parallelism_threads(MOST_CORES)
