"""A caller's Keras callbacks, driven by the training loop with the logs that `fit` would give."""

import logging
from collections.abc import Mapping, Sequence

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.data import Data
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.scoring import MAX_BATCH
from dvn_tf.network import fitting, losses
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.network.scores import log_name

_log = logging.getLogger(__name__)


def check_callbacks(callbacks: object, workers: int) -> list[keras.callbacks.Callback]:
    """Refuses, by name, those that the loop would undo."""
    listed = [] if callbacks is None else tf.nest.flatten(callbacks)
    for callback in listed:
        if not isinstance(callback, keras.callbacks.Callback):
            raise DvnError(f"callbacks must be a list of Keras callbacks; got {callback!r}")
        if isinstance(callback, keras.callbacks.BackupAndRestore):
            raise DvnError("BackupAndRestore cannot work: a run continues by itself. Leave it out")
        if workers > 1:
            raise DvnError(f"{type(callback).__name__} cannot work with several workers")
    fitting.prepare_callbacks(listed, scheduled=True)
    return listed


class Callbacks(keras.callbacks.CallbackList):
    """Keras' list, which also knows how to score the held-out images for them."""

    def __init__(
        self,
        callbacks: Sequence[keras.callbacks.Callback],
        net: VirtualNetwork,
        data: Mapping[str, Data],
        **params: int,
    ) -> None:
        super().__init__(list(callbacks), model=net, verbose=0, **params)
        self.net, self.data = net, data
        self._logits = tf.function(net.body.float32_logits, autograph=False, reduce_retracing=True)
        if any(str(getattr(each, "monitor", "")).startswith("val_") for each in callbacks):
            _log.warning(
                "A callback watches the held-out images. If it picks the epoch by them, their "
                "accuracy flatters the model; measure it on others, with `evaluate`."
            )

    def logs(self, totals: np.ndarray) -> dict[str, float]:
        """The summed loss and each level's accuracy, from rows of loss, hits and images."""
        rows = {
            pair: row for pair, row in zip(self.net.layout.pairs(), totals, strict=True) if row[2]
        }
        layout, tasks = self.net.layout, self.net.tasks
        logs = {
            log_name(layout, task, level, tasks[task - 1].target.step_metric): row[1] / row[2]
            for (task, level), row in rows.items()
        }
        return {"loss": float(sum(row[0] / row[2] for row in rows.values())), **logs}

    def end_epoch(self, epoch: int, totals: np.ndarray) -> None:
        """Tells the callbacks, with the scores of all the held-out images as `val_`."""
        if self.callbacks:
            held_out = np.array([self._score(*pair) for pair in self.net.layout.pairs()])
            validation = {f"val_{name}": value for name, value in self.logs(held_out).items()}
            self.on_epoch_end(epoch, self.logs(totals) | validation)

    def _score(self, task: int, level: int) -> np.ndarray:
        data, totals = self.data.get(self.net.tasks[task - 1].name), np.zeros(3)
        target = self.net.tasks[task - 1].target
        for start in range(0, len(data.held_out), MAX_BATCH) if data else ():
            assert data
            at = np.arange(start, min(start + MAX_BATCH, len(data.held_out)))
            logits = self._logits(data.held_out.take(at), task, level)
            labels = data.held_out.labels[at]
            loss = losses.supervised(target, tf.constant(labels), logits)
            score = losses.LOSSES[target.loss].score(tf.constant(labels), logits)
            totals += np.sum(loss), np.sum(score), len(at)
        return totals
