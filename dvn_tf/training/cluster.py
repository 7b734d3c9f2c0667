"""tf.distribute: choosing a strategy, and what workers need to agree."""

import contextlib
import functools
import io
import json
import os
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.data import Data
from dvn_tf.data.batches import training_batches
from dvn_tf.errors import DvnError
from dvn_tf.network.cpu.threads import prefer_inter_op_threads

Result = TypeVar("Result")
_LOST_PEER = (
    tf.errors.UnavailableError,
    tf.errors.AbortedError,
    tf.errors.CancelledError,
    tf.errors.DeadlineExceededError,
    tf.errors.FailedPreconditionError,
    tf.errors.InternalError,
)


class Cluster:
    """The devices of a run. With one process, it is the chief and the only worker."""

    def __init__(self, strategy: tf.distribute.Strategy, worker: int = 0, workers: int = 1) -> None:
        self.strategy, self.worker, self.workers = strategy, worker, workers
        self.replicas: int = strategy.num_replicas_in_sync
        self.is_chief = worker == 0

    def batches(
        self,
        data: Mapping[str, Data],
        batch_size: int,
        seed: int,
        first_step: int,
    ) -> Iterator[object]:
        """Training batches, of which each worker reads only its share."""

        def share(context: tf.distribute.InputContext) -> tf.data.Dataset:
            dataset = training_batches(
                data,
                batch_size=batch_size,
                seed=seed,
                first_step=first_step,
                shard=context.input_pipeline_id,
                shards=context.num_input_pipelines,
            )
            size = context.get_per_replica_batch_size(batch_size)
            local = self.replicas // self.workers
            return dataset if local == 1 else dataset.rebatch(size, drop_remainder=True)

        return iter(self.strategy.distribute_datasets_from_function(share))

    def from_chief(self, work: Callable[[], bytes]) -> bytes:
        """Does work on the chief alone, and gives every worker its result, or its error."""
        if self.workers == 1:
            return work()
        message = b""
        if self.is_chief:
            try:
                message = b"+" + work()
            except DvnError as error:
                message = b"-" + str(error).encode(errors="replace")
        size = int(self._chiefs(np.array([len(message)], np.int64))[0])
        padded = message.ljust(-(-size // 8) * 8, b"\0")
        message = self._chiefs(np.frombuffer(padded, np.int64)).tobytes()[:size]
        if message[:1] == b"-":
            raise DvnError(message[1:].decode())
        return message[1:]

    def set_by_chief(
        self, weights: Sequence[keras.Variable], work: Callable[[], Result]
    ) -> Result | None:
        """Does work that sets weights on the chief alone, as others might round differently.

        Every worker gets the weights, and only the chief gets the work's result.
        """
        if self.workers == 1:
            return work()
        result: Result | None = None

        def packed() -> bytes:
            nonlocal result
            result = work()
            content = io.BytesIO()
            np.savez(content, *(weight.numpy() for weight in weights))
            return content.getvalue()

        with np.load(io.BytesIO(self.from_chief(packed))) as arrays:
            for weight, values in zip(weights, arrays.values(), strict=True):
                weight.assign(values)
        return result

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of each worker's values."""
        if self.workers == 1:
            return values
        local = self.replicas // self.workers
        spread = self.strategy.experimental_distribute_values_from_function(
            lambda context: tf.constant(values * (context.replica_id_in_sync_group % local == 0))
        )
        return self.strategy.reduce("SUM", spread, axis=None).numpy()

    def _chiefs(self, values: np.ndarray) -> np.ndarray:
        return self.total(values * self.is_chief)

    @contextlib.contextmanager
    def watching_peers(self) -> Iterator[None]:
        """Turns the loss of another worker into a message."""
        try:
            yield
        except _LOST_PEER as error:
            if self.workers == 1:
                raise
            # A failed exchange leaves its thread pool open in these frames. Left to the garbage
            # collector, the pool can end the process with a traceback of its own.
            traceback.clear_frames(error.__traceback__)
            raise DvnError(
                "another worker has stopped or cannot be reached; start all the workers again, "
                f"and the run continues from its last checkpoint ({type(error).__name__})"
            ) from error


def connect(name: str) -> Cluster:
    """The cluster for a `strategy` setting."""
    prefer_inter_op_threads()  # Threads are fixed when TensorFlow runs its first operation.
    gpus = len(tf.config.get_visible_devices("GPU"))
    if name == "auto":
        several = "mirrored" if gpus > 1 else "single"
        name = "multi_worker" if os.environ.get("TF_CONFIG") else several
    if name == "single":
        return Cluster(tf.distribute.get_strategy())
    if name == "mirrored":
        return _mirrored("GPU" if gpus else "CPU")
    return _join(os.environ.get("TF_CONFIG", ""))


@functools.cache  # a second strategy would reuse the first one's keys for its collective operations
def _mirrored(kind: str) -> Cluster:
    # Without the list, MirroredStrategy would read TF_CONFIG, and see one CPU at most.
    return Cluster(tf.distribute.MirroredStrategy(tf.config.list_logical_devices(kind)))


@functools.cache  # a process can join only once
def _join(config: str) -> Cluster:
    try:
        parsed = json.loads(config)
        jobs, task = parsed["cluster"], parsed["task"]
        members = [(job, i) for job in ("chief", "worker") for i in range(len(jobs.get(job, ())))]
        worker = members.index((task["type"], task["index"]))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise DvnError(
            'TF_CONFIG must list the workers and say which this is, as in {"cluster": {"worker": '
            f'["a:2222", "b:2222"]}}, "task": {{"type": "worker", "index": 0}}}}; got {config!r}'
        ) from error
    try:
        strategy = tf.distribute.MultiWorkerMirroredStrategy()
    except RuntimeError as error:
        raise DvnError(
            f"with several workers, training must be the process's first use of TensorFlow: {error}"
        ) from error
    return Cluster(strategy, worker, len(members))
