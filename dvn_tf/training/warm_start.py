"""Gives a new run its pretrained weights."""

import io
import math
from collections.abc import Mapping

import numpy as np
import tensorflow as tf

from dvn_tf.data import Data
from dvn_tf.data.batches import training_batches
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.pretrained.timm import Pretrained
from dvn_tf.pretrained.transplanting import transplant
from dvn_tf.spec.progress import Progress
from dvn_tf.training.cluster import Cluster

# Lower levels are fitted to this many pixels of augmented training images, which bounds the
# memory: 2,048 images of 64 x 64.
FITTING_PIXELS = 2**23
MOST_FITTING_BATCHES = 16


def warm_start(
    net: VirtualNetwork,
    pretrained: Pretrained,
    data: Mapping[str, Data],
    seed: int,
    cluster: Cluster,
    progress: Progress,
) -> None:
    """The chief does the fitting, since other machines might round differently."""

    def images() -> list[tf.Tensor]:
        pixels = sum(math.prod(task.image_shape[:2]) for task in data.values())
        most = 8 * max(len(task.train) for task in data.values())
        count = max(1, min(FITTING_PIXELS // pixels, most))
        steps = min(count, MOST_FITTING_BATCHES)
        batches = training_batches(data, batch_size=count // steps, seed=seed).take(steps)
        return [x for batch in batches for x, _ in batch.values()]

    def fit() -> bytes:
        transplant(net.body, pretrained.weights, images, progress)
        content = io.BytesIO()
        np.savez(content, *(weight.numpy() for weight in net.weights))
        return content.getvalue()

    with np.load(io.BytesIO(cluster.from_chief(fit))) as arrays:
        for weight, values in zip(net.weights, arrays.values(), strict=True):
            weight.assign(values)
