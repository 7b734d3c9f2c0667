"""A network's answers, in float32, with every example counted exactly once."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from dvn_tf.data import Split
from dvn_tf.evaluation.predictions import Predictions, Row, decide_all, join
from dvn_tf.network.cpu.threads import split_across_cores
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.targets import Decisions

# Large images go in small batches, whose maps stay in the CPU's cache.
BATCH_PIXELS, MIN_BATCH, MAX_BATCH = 400_000, 8, 100
Take = Callable[[np.ndarray], np.ndarray | tf.Tensor]


class Scorer:
    """Runs every level of a task over images. Tasks that share a trunk share its traced graph."""

    def __init__(self, net: VirtualNetwork, strategy: tf.distribute.Strategy | None = None) -> None:
        self.net, self.strategy = net, strategy or tf.distribute.get_strategy()
        self._graphs: dict[object, Callable[[Any], Any]] = {}

    def features(
        self, task: int, count: int, take: Take, progress: Progress = silent, doing: str = "scoring"
    ) -> Iterator[list[np.ndarray]]:
        """Batch by batch, what each level's head reads of `count` images."""
        strategy, known = self.strategy, self.net.tasks[task - 1]
        replicas = strategy.num_replicas_in_sync
        size = 2 * round(BATCH_PIXELS / 2 / math.prod(known.image_shape[:2]))
        size = min(max(size, MIN_BATCH), MAX_BATCH) * replicas

        for start in range(0, count, size):
            # The last image fills up the last batch, so that no replica's share is empty.
            shares = np.minimum(start + np.arange(size), count - 1).reshape(replicas, -1)
            images = strategy.experimental_distribute_values_from_function(
                lambda context, shares=shares: tf.cast(
                    take(shares[context.replica_id_in_sync_group]), tf.float32
                )
            )
            yield [each.numpy()[: count - start] for each in self._graph(task, images)(images)]
            progress(f"{doing} {known.name}", min(start + size, count), count)

    def logits(
        self, task: int, count: int, take: Take, progress: Progress = silent
    ) -> Iterator[np.ndarray]:
        """Batch by batch, [level, image, class]."""
        head = self.net.body.head
        for levels in self.features(task, count, take, progress):
            yield np.stack([head.call(x, task, level) for level, x in enumerate(levels, 1)])

    def decisions(
        self, task: int, count: int, take: Take, progress: Progress = silent
    ) -> list[Decisions]:
        """Each level's answers for `count` images."""
        return self.decide(task, self.features(task, count, take, progress))

    def decide(self, task: int, batches: Iterable[Sequence[np.ndarray]]) -> list[Decisions]:
        """Each level's answers, from batches of `features`."""
        target = self.net.tasks[task - 1].target
        levels = [[decide_all(target, [])] for _ in self.net.layout.levels(task)]
        for batch in batches:
            for level, (found, features) in enumerate(zip(levels, batch, strict=True), 1):
                found.append(target.decide(*self.net.body.outputs(features, task, level)))
        return list(map(join, levels))

    def score(self, task: int, split: Split, progress: Progress = silent) -> list[Predictions]:
        """Each level's answers for every image."""
        found, known = (
            self.decisions(task, len(split), split.take, progress),
            self.net.tasks[task - 1],
        )
        return [Predictions(known, level, split, *each) for level, each in enumerate(found, 1)]

    def rows(
        self, task: int, split: Split, most: int | None = None, progress: Progress = silent
    ) -> list[Row]:
        """Each level's accuracy, on the split or a fixed sample of `most` images; none if empty."""
        if most is not None and most < len(split):
            chosen = np.random.default_rng(0).choice(len(split), most, replace=False)
            split = split.select(np.sort(chosen))
        return [answers.scores() for answers in self.score(task, split, progress) if len(split)]

    def _graph(self, task: int, images: Any) -> Callable[[Any], Any]:
        net, strategy = self.net, self.strategy

        def features(images: tf.Tensor) -> Sequence[tf.Tensor]:
            return net.body.float32_features(images, task)

        def everywhere(images: Any) -> list[tf.Tensor]:
            # Levels that share their maps are one chain of operations, which would use one core.
            is_chain = net.layout.cut.shares_activations
            levels = strategy.run(split_across_cores(features) if is_chain else features, (images,))
            return [strategy.gather(each, axis=0) for each in levels]

        levels = net.layout.levels(task)
        trunk = tuple(tuple(net.architecture.output_keys(task, at).values()) for at in levels)
        if (key := (trunk, net.tasks[task - 1].image_shape)) not in self._graphs:
            self._graphs[key] = tf.function(everywhere, autograph=False).get_concrete_function(
                images
            )
        return self._graphs[key]
