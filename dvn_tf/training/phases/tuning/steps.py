"""The gradient steps of tuning: the paper's joint loss, through heads that stay as they are."""

import dataclasses
import math
from collections.abc import Mapping

from dvn_tf.data import cache
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.network.trunks import copy_levels, copy_trunk
from dvn_tf.spec.phases import Phase
from dvn_tf.spec.recipe import Recipe
from dvn_tf.storage import runs
from dvn_tf.training.loop import Loop
from dvn_tf.training.phases.base import RunContext
from dvn_tf.training.phases.tuning import distillation
from dvn_tf.training.phases.tuning.copies import Copy
from dvn_tf.training.phases.tuning.photos import TuningPhotos

LEARNING_RATE, FIRST_BLOCK_RATE = 6e-4, 0.05
# Labels need few features to move. To learn the teacher's, many must, and that does less harm.
DRIFT_WEIGHT, DISTILLING_DRIFT_WEIGHT = 4.0, 1.0
EPOCHS, MAX_IMAGES_SEEN, BATCH_SIZE = 10, 10_000, 16


def recipe_for(photos: Mapping[str, TuningPhotos], context: RunContext) -> Recipe:
    """The run's recipe, with tuning's own defaults. An epoch is the largest task's photos."""
    settings, images = context.settings, max(len(each.train) for each in photos.values())
    replicas, epochs = context.cluster.replicas, min(EPOCHS, math.ceil(MAX_IMAGES_SEEN / images))
    settings = dataclasses.replace(settings, epochs=settings.epochs or epochs)
    if settings.recipe == "fine_tune":
        rate = LEARNING_RATE * min(1, MAX_IMAGES_SEEN / images)  # for a long single epoch
        settings = dataclasses.replace(
            settings,
            learning_rate=settings.learning_rate or rate,
            batch_size=settings.batch_size or max(2, math.ceil(BATCH_SIZE / replicas)) * replicas,
        )
    recipe = Recipe.of(settings, images, replicas)
    distils = any(each.distils for each in photos.values())
    weight = DISTILLING_DRIFT_WEIGHT if distils else DRIFT_WEIGHT
    return dataclasses.replace(recipe, first_block_rate=FIRST_BLOCK_RATE, drift_weight=weight)


def take_steps(
    copy: Copy, photos: Mapping[str, TuningPhotos], recipe: Recipe, context: RunContext
) -> float:
    """Trains the copy's blocks, whose heads and detectors must have been fitted.

    Returns the seconds spent before the run was stopped, if it was.
    """
    net = _student(copy.net, photos, context)
    data = {name: each.for_steps(bool(context.callbacks)) for name, each in photos.items()}

    def progress(label: str, done: int, total: int) -> None:
        for each in data.values():
            each.train.pixels.free_mapped_pages()
        context.progress("tuning", done, total)

    # A stopped run may change which tasks and photos are tuned on, and must then start again.
    digest = cache.digest([(name, each.train.digests.tobytes()) for name, each in data.items()])
    folder = context.run_dir / runs.CHECKPOINTS / f"tuning-{digest[:12]}"
    scorer, cluster = context.scorer(net), context.cluster
    loop = Loop(net, copy.net, data, recipe, context.settings, cluster, scorer, folder)
    phase = Phase("tuning", range(1, len(data) + 1), trains=copy.trains)
    earlier_seconds = loop.run([phase], progress, context.callbacks)
    copy_trunk(net, copy.net, {pair: pair for pair in net.layout.pairs()})
    return earlier_seconds


def _student(
    fitted: VirtualNetwork, photos: Mapping[str, TuningPhotos], context: RunContext
) -> VirtualNetwork:
    """The network that takes the steps. A task that distils predicts the teacher's features."""
    tasks = [
        distillation.distilling(each.task, each.train) if each.distils else each.task
        for each in photos.values()
    ]
    backbone, layout, dtype = fitted.architecture.backbone, fitted.layout, fitted.dtype_policy.name
    with context.cluster.strategy.scope():
        net = VirtualNetwork(tasks, backbone, layout, seed=0, dtype=dtype)
    copy_trunk(fitted, net, {pair: pair for pair in layout.pairs()})
    for name, each in photos.items():
        if each.distils:
            distillation.fit_ridge_heads(net, name, each.train, context)
        else:
            pairs = [net.layout.locate(name, level) for level in net.layout.levels(name)]
            copy_levels(fitted, net, {pair: pair for pair in pairs})
    return net
