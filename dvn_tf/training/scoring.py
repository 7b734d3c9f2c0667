"""A network's answers, in float32, with every example counted exactly once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from dvn_tf.data import Split
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.training.answers import Answers, Row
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
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each level's class for `count` images, and its probability, both as [level, image]."""
        strategy, replicas = self.cluster.strategy, self.cluster.replicas
        answers = [np.empty((0, len(self.net.layout.levels(task)), 2), np.float32)]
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
        picked, confidence = np.concatenate(answers)[:count].T
        return picked.astype(int), confidence

    def score(self, task: int, split: Split, progress: Progress = silent) -> list[Answers]:
        """Each level's answers for every image."""
        found = zip(*self.answers(task, len(split), split.take, progress), strict=True)
        known = self.net.tasks[task - 1]
        return [Answers(known, level, split, *each) for level, each in enumerate(found, 1)]

    def rows(
        self, task: int, split: Split, most: int | None = None, progress: Progress = silent
    ) -> list[Row]:
        """Each level's accuracy, on the split or a fixed sample of `most` images; none if empty."""
        if most is not None and most < len(split):
            chosen = np.random.default_rng(0).choice(len(split), most, replace=False)
            split = split.select(np.sort(chosen))
        return [answers.accuracy() for answers in self.score(task, split, progress) if len(split)]

    def _graph(self, task: int) -> Callable[[Any], Any]:
        net, strategy = self.net, self.cluster.strategy

        def pick(images: tf.Tensor) -> tf.Tensor:
            levels = net.layout.levels(task)
            logits = tf.stack([net.body.exact_logits(images, task, at) for at in levels], axis=1)
            picked = tf.cast(tf.argmax(logits, axis=2), tf.float32)
            return tf.stack([picked, tf.reduce_max(tf.nn.softmax(logits), axis=2)], axis=2)

        def everywhere(images: Any) -> tf.Tensor:
            return strategy.gather(strategy.run(pick, (images,)), axis=0)

        if task not in self._graphs:
            self._graphs[task] = tf.function(everywhere, autograph=False)
        return self._graphs[task]
