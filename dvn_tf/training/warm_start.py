"""Gives a new run its pretrained weights."""

import math
from collections.abc import Mapping

import tensorflow as tf

from dvn_tf.data import Data
from dvn_tf.data.batches import training_batches
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.pretrained.loading import load_pretrained
from dvn_tf.pretrained.timm import Pretrained
from dvn_tf.spec.progress import Progress
from dvn_tf.training.cluster import Cluster

# Lower levels are fitted to this many pixels of augmented training images, which bounds the
# memory: 2,048 images of 64 x 64.
FITTING_PIXELS = 2**23
MAX_FITTING_BATCHES = 16


def warm_start(
    net: VirtualNetwork,
    pretrained: Pretrained,
    data: Mapping[str, Data],
    seed: int,
    cluster: Cluster,
    progress: Progress,
) -> None:
    """Narrower units are fitted to the training images."""

    def images() -> list[tf.Tensor]:
        pixels = sum(math.prod(task.image_shape[:2]) for task in data.values())
        most = 8 * max(len(task.train) for task in data.values())
        count = max(1, min(FITTING_PIXELS // pixels, most))
        steps = min(count, MAX_FITTING_BATCHES)
        batches = training_batches(data, batch_size=count // steps, seed=seed).take(steps)
        return [x for batch in batches for x, _ in batch.values()]

    cluster.set_by_chief(
        net.weights, lambda: load_pretrained(net.body, pretrained.weights, images, progress)
    )
