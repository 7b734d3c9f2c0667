"""Holds an export to the network that it came from."""

import numpy as np
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.network.model import VirtualNetwork

TOLERANCE = 1e-3  # of the largest logit, or of 1 if that is more


def float_logits(net: VirtualNetwork, task: int, level: int, images: np.ndarray) -> np.ndarray:
    """The network's logits in true float32, whatever precision it trains in."""
    with tf.device("CPU"):  # A GPU's float32 convolutions may round to fewer bits.
        return np.asarray(net.body.exact_logits(tf.constant(images), task, level))


class Probe:
    """A few images, and what one (task, level) of the network says of them."""

    def __init__(self, net: VirtualNetwork, task: int, level: int) -> None:
        known = net.tasks[task - 1]
        self.name = f'task "{known.name}", level {level}'
        noise = np.random.default_rng(0).uniform(0, 255, known.image_shape)
        ramp = np.linspace(0, 255, noise.size).reshape(noise.shape)
        self.images = np.stack([noise, ramp, (noise + ramp[::-1]) / 2]).astype(np.float32)
        self.logits = float_logits(net, task, level, self.images)
        if not np.isfinite(self.logits).all():
            raise DvnError(
                f"{self.name} gives NaN or infinity, so nothing was exported; train it again"
            )

    def compare(self, kind: str, logits: np.ndarray, probabilities: np.ndarray | None) -> float:
        """The largest difference in the logits. Refuses more than rounding explains."""
        difference = float(np.abs(logits - self.logits).max())
        agrees = difference <= TOLERANCE * max(1, np.abs(self.logits).max())
        if agrees and probabilities is not None:
            agrees = np.allclose(probabilities, tf.nn.softmax(logits), atol=TOLERANCE)
        if not agrees:
            raise DvnError(
                f"the {kind} export of {self.name} does not agree with the network (logits differ "
                f"by {difference:.3g}), so nothing was exported; try another format, or other "
                "versions of its packages"
            )
        return difference
