"""Corrects a tuned level's threshold for unrelated photos, for the luck of the validation photos.

Only the photos that were set aside can set that threshold, and of a few hundred, the farthest ten
decide it. On the frozen trunk, we have both their threshold and that of all the photos. The same
photos stay the farthest after tuning, so the tuned threshold is off by about the same ratio.
"""

import numpy as np

from dvn_tf.evaluation.unknown import rescaled
from dvn_tf.layers.base import Pair
from dvn_tf.training.phases.tuning.copies import Copy


def corrections(copy: Copy) -> dict[Pair, float]:
    """For each level with a threshold, the factor of its scale. The copy must still be untuned.

    Both detectors have standardised the same features, so their scales differ by that alone.
    """
    found = {}
    for pair in copy.net.layout.pairs():
        if copy.net.architecture.detector_features(*pair):
            of_some = np.sum(copy.net.body.detector.read(*pair)[1])
            of_all = np.sum(copy.frozen.body.detector.read(*copy.sources[pair])[1])
            if of_some and of_all:
                found[pair] = float(of_all / of_some)
    return found


def correct(copy: Copy, factors: dict[Pair, float]) -> None:
    """Applies the `corrections` to the tuned copy."""
    detector = copy.net.body.detector
    for pair, factor in factors.items():
        detector.assign(*pair, rescaled(detector.read(*pair), factor))
