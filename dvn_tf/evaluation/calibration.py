"""Temperature scaling, so that a level that says 80% is right about 80% of the time.

One factor on a level's logits changes no answer. It goes into the head's last layer, so every
export has it, and a stored model has nothing more to hold.
"""

import logging
from collections.abc import Mapping

import numpy as np

from dvn_tf.data import Data, Split, load_data
from dvn_tf.data.demo import SAMPLE
from dvn_tf.data.source import parse_source
from dvn_tf.evaluation.held_out import UnseenImages
from dvn_tf.evaluation.scoring import Scorer
from dvn_tf.evaluation.temperature import fit_temperature
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.words import some
from dvn_tf.storage.digests import Digests
from dvn_tf.storage.records import Calibration

MIN_IMAGES = 50
MAX_IMAGES = 1000

_log = logging.getLogger(__name__)


def calibrate(
    scorer: Scorer, data: Mapping[str, Data], digests: Digests, progress: Progress
) -> list[Calibration]:
    """Calibrates each task that has validation images. Returns a row for each of their levels."""
    net, rows, left = scorer.net, [], []
    for name, each in data.items():
        if not net.architecture.task(name).target.gives_probabilities:
            continue
        split = UnseenImages(_validation(each, progress), 0).without(name, digests).images
        if len(split) < MIN_IMAGES:
            # The demo's user cannot change its sources, and so is not told to.
            left += [name] if not (each.source or "").startswith(str(SAMPLE)) else []
            continue
        split = split.select(np.random.default_rng(0).permutation(len(split))[:MAX_IMAGES])
        task, count = net.layout.locate(name)[0], len(split)
        levels = np.concatenate(list(scorer.logits(task, count, split.take, progress)), axis=1)
        for level, logits in enumerate(levels, 1):
            scaling = fit_temperature(logits, split.labels, net.tasks[task - 1].target)
            factor = scaling.inverse_temperature
            scale_logits(net, task, level, factor)
            rows.append(Calibration(task=name, level=level, temperature=1 / factor, examples=count))
    if left:
        _log.info(
            "The probabilities of %s are not calibrated: that takes %d validation images, and a "
            "test part is never used. The option held_out=0.2 draws some from the training part.",
            *(some(left), MIN_IMAGES),
        )
    return rows


def scale_logits(net: VirtualNetwork, task: int, level: int, factor: float) -> None:
    """Multiplies the kernel and the bias of a head's last layer."""
    for view in net.body.head.views(task, level)[-2:]:
        view.assign(view.tensor().numpy() * factor)


def _validation(data: Data, progress: Progress) -> Split:
    """A drawn split, or a source's validation part. Held-out arrays in memory may be a test set."""
    if data.split_made:
        return data.held_out
    if not (data.source and "val" in data.parts):
        return data.held_out.select(np.arange(0))
    if parse_source(data.source).held_out != "test":
        return data.held_out
    return load_data(
        data.source,
        image_shape=data.image_shape,
        preprocessing=data.preprocessing,
        classes=data.classes,
        target=data.target,
        held_out="val",
        for_evaluation=True,
        skip_unreadable=True,
        progress=progress,
    ).held_out
