"""Accuracy and confusion, in float32, with every example counted exactly once."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from dvn_tf.data import Split
from dvn_tf.network.forward import Pass, forward
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.accuracy import measured
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.training.cluster import Cluster, connect

BATCH_SIZE = 100


class Scorer:
    """Runs every level of a task over images, with one traced graph for each task."""

    def __init__(self, net: VirtualNetwork, cluster: Cluster | None = None) -> None:
        self.net, self.cluster = net, cluster or connect("single")
        self._graphs: dict[int, Callable[[Any], Any]] = {}

    def answers(
        self,
        task: int,
        count: int,
        take: Callable[[np.ndarray], np.ndarray | tf.Tensor],
        progress: Progress = silent,
    ) -> np.ndarray:
        """The class that each level picks for `count` images, as [level, image]."""
        strategy, replicas = self.cluster.strategy, self.cluster.replicas
        answers = []
        for start in range(0, count, BATCH_SIZE * replicas):
            # The last image fills up the last batch, so that no replica's share is empty.
            places = np.minimum(start + np.arange(BATCH_SIZE * replicas), count - 1)
            shares = places.reshape(replicas, -1)
            images = strategy.experimental_distribute_values_from_function(
                lambda context, shares=shares: tf.cast(
                    take(shares[context.replica_id_in_sync_group]), tf.float32
                )
            )
            answers.append(self._graph(task)(images).numpy())
            progress(f"scoring {self.net.tasks[task - 1].name}", int(places[-1]) + 1, count)
        return np.concatenate(answers)[:count].T

    def rows(
        self, task: int, split: Split, most: int | None = None, progress: Progress = silent
    ) -> list[dict[str, Any]]:
        """Each level's accuracy and confusion, on the split or a fixed sample of `most` images."""
        chosen = np.arange(len(split))
        if most is not None and most < len(split):
            chosen = np.sort(np.random.default_rng(0).choice(chosen, most, replace=False))
        labels = split.labels[chosen]
        answers = self.answers(task, len(chosen), lambda at: split.take(chosen[at]), progress)
        return [
            {
                "task": self.net.tasks[task - 1].name,
                "level": level,
                **measured(float(np.mean(picked == labels)), len(labels)),
                "confusion": _confusion(labels.tolist(), picked.tolist()),
            }
            for level, picked in enumerate(answers, 1)
        ]

    def _graph(self, task: int) -> Callable[[Any], Any]:
        net, strategy = self.net, self.cluster.strategy

        def pick(images: tf.Tensor) -> tf.Tensor:
            passes = [Pass(task, level, images) for level in net.layout.levels(task)]
            logits = [forward(net, route, "float32").logits for route in passes]
            return tf.cast(tf.argmax(tf.stack(logits, axis=1), axis=2), tf.float32)

        def everywhere(images: Any) -> tf.Tensor:
            return strategy.gather(strategy.run(pick, (images,)), axis=0)

        if task not in self._graphs:
            self._graphs[task] = tf.function(everywhere, autograph=False)
        return self._graphs[task]


def _confusion(labels: Sequence[int], picked: Sequence[float]) -> list[list[int]]:
    """[true class, picked class, count] for each cell that is not 0."""
    counts = collections.Counter(zip(labels, map(int, picked), strict=True))
    return [[*cell, count] for cell, count in sorted(counts.items())]


def without_confusion(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The rows as `evaluate` returns them."""
    return [{key: value for key, value in row.items() if key != "confusion"} for row in rows]
