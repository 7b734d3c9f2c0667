"""Fine-tuning: one more level for a task, with a private copy of the trunk's last blocks."""

import dataclasses
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dvn_tf.data import Data, Split
from dvn_tf.evaluation.calibration import inverse_temperature_for, scale_logits
from dvn_tf.evaluation.cross_validation import folds
from dvn_tf.network.cpu.threads import on_cpu
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.network.trunks import copy_trunk, with_levels
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Part, Phase
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.targets import Target
from dvn_tf.storage import runs
from dvn_tf.storage.records import TuningResult
from dvn_tf.training import hardware
from dvn_tf.training.exemplars import Kept
from dvn_tf.training.loop import Loop
from dvn_tf.training.phases.base import Outcome, PhaseExecutor, RunContext
from dvn_tf.training.phases.linear_probe import fit_heads

# With fewer training images, the validation part could not tell a gain of a few points from luck.
MIN_IMAGES = 1000
VALIDATION_PARTS, MAX_VALIDATION_IMAGES = 7, 2000
LEARNING_RATE, HEAD_RATE = 6e-4, 0.1
# The fitted head's softmax is saturated on the training images, and would pass no gradient on.
HEAD_LOGIT_SCALE = 0.25
EPOCHS, MAX_IMAGES_SEEN = 8, 40_000

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tuning(PhaseExecutor):
    """Tunes each of `tasks` in a network of its own, so that no existing level can change."""

    tasks: Sequence[str]

    @classmethod
    def of(cls, tune: str, data: Mapping[str, Data]) -> Self:
        """For the tasks that the `tune` setting asks to try."""
        min_images = {"always": 0, "auto": MIN_IMAGES, "never": math.inf}[tune]
        return cls([name for name, each in data.items() if len(each.train) >= min_images])

    def run(self, net: VirtualNetwork, context: RunContext) -> Outcome:
        too_small = [name for name in context.data if name not in self.tasks]
        if too_small and context.settings.tune == "auto":
            _log.info(
                "The trunk stays frozen for %s. Tuning needs %s training images, or --tune=always.",
                *(", ".join(too_small), f"{MIN_IMAGES:,}"),
            )
        results, levels, kept, earlier_seconds = [], {}, {}, 0.0
        for name in self.tasks:
            task = net.layout.locate(name)[0]
            tuned, result, exemplars, seconds = _tune(net, task, context)
            earlier_seconds += seconds
            results.append(result)
            if result.kept:
                levels[task] = tuned
            if exemplars:
                kept[name] = exemplars
        with context.cluster.strategy.scope():
            net = with_levels(net, levels) if levels else net
        return Outcome(net, kept=kept, tuning=results, earlier_seconds=earlier_seconds)

    def in_words(self) -> str | None:
        return f"fine-tuning for {', '.join(self.tasks)}" if self.tasks else None


def is_gain(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the errors on the same images have fallen, by over one standard error."""
    return bool(np.sum(before - after) > math.sqrt(np.sum((before - after) ** 2)))


def _tune(
    net: VirtualNetwork, task: int, context: RunContext
) -> tuple[VirtualNetwork, TuningResult, Kept | None, float]:
    """Tunes a copy of one task's top level, and compares it with the frozen one.

    Returns the copy, the comparison, the copy's exemplars if it is kept, and the seconds that were
    spent before the run was resumed.
    """
    name, target = net.tasks[task - 1].name, net.tasks[task - 1].target
    tuned, all_data = _top_level_alone(net, task, context), context.data[name]
    train, validation = _split_off_validation(all_data.train, context.settings.seed)
    # Only callbacks have a use for scores between the epochs.
    watched = validation.select(np.arange(len(validation) if context.callbacks else 0))
    data = dataclasses.replace(all_data, train=train, held_out=watched)
    recipe = _recipe(len(train), context)
    _log.info(
        'Tuning blocks %d to %d for task "%s" in %s: %d epochs of %d images, validating on %d.',
        *(*tuned.layout.spans[-1], name, tuned.compute_dtype),
        *(recipe.epochs, len(train), len(validation)),
    )

    def fit_and_validate() -> tuple[np.ndarray, np.ndarray]:
        """Fits the head to the blocks as they are. Returns its logits, and its answers."""
        fit_heads(tuned, 1, data, context)
        batches = context.scorer(tuned).logits(
            1, len(validation), validation.take, context.progress
        )
        logits = np.hstack([np.empty((1, 0, target.size)), *batches])[0]
        return logits, target.decide(target.activate(logits)).predicted

    _, before = fit_and_validate()
    if target.gives_probabilities:
        _scale_head(tuned, HEAD_LOGIT_SCALE, context)
    earlier_seconds = _take_steps(tuned, task, data, recipe, context)
    logits, after = fit_and_validate()
    gains = is_gain(*(target.errors(each, validation.labels) for each in (before, after)))
    exemplars = None
    if kept := gains or context.settings.tune == "always":
        exemplars = fit_heads(tuned, 1, all_data, context).kept
        if target.gives_probabilities and len(set(validation.strata)) > 1:
            # The blocks have trained on the folds' images, which makes the folds' temperature too
            # low. The validation images showed by how much.
            factor = inverse_temperature_for(logits, validation.labels, target)
            _scale_head(tuned, factor, context)
            exemplars = exemplars and Kept(exemplars.rows, [factor])
    result = TuningResult(
        task=name,
        kept=kept,
        frozen=target.scores(validation.labels, before)[target.metric],
        tuned=target.scores(validation.labels, after)[target.metric],
        examples=len(after),
        epochs=recipe.epochs,
        batch_size=recipe.batch_size,
        learning_rate=recipe.learning_rate,
    )
    _log_result(result, target, gains, level=len(net.layout.levels(task)) + 1)
    return tuned, result, exemplars, earlier_seconds


def _top_level_alone(net: VirtualNetwork, task: int, context: RunContext) -> VirtualNetwork:
    """A copy of the task's top level. Its last unit has all the blocks after the first exit."""
    layout, backbone, precision = net.layout, net.architecture.backbone, context.settings.precision
    *lower, top = (layout.spans[unit - 1] for unit in layout.units(task))
    shared = [span for span in lower if span[1] <= backbone.exits[0]] or lower[:1]
    spans = [*shared, (shared[-1][1] + 1 if shared else 0, top[1])]
    alone = Layout([[range(1, len(spans) + 1)]], spans=spans)
    # A CPU's depthwise convolutions are slower in 16 bits.
    dtype = "float32" if precision == "auto" and on_cpu() else hardware.dtype_policy(precision)
    with context.cluster.strategy.scope():
        tuned = VirtualNetwork([net.tasks[task - 1]], backbone, alone, seed=0, dtype=dtype)
    copy_trunk(net, tuned, {(1, 1): layout.locate(task)})
    return tuned


def _split_off_validation(images: Split, seed: int) -> tuple[Split, Split]:
    """The images to train on, and those to validate on."""
    parts = max(VALIDATION_PARTS, math.ceil(len(images) / MAX_VALIDATION_IMAGES))
    aside = folds(images.strata, images.leak_groups(), parts, np.random.default_rng(seed)) == 0
    return images.select(np.flatnonzero(~aside)), images.select(np.flatnonzero(aside))


def _recipe(images: int, context: RunContext) -> Recipe:
    """The run's recipe, with tuning's own defaults for the epochs and the rate."""
    settings = context.settings
    epochs = settings.epochs or min(EPOCHS, math.ceil(MAX_IMAGES_SEEN / images))
    rate = settings.learning_rate or (LEARNING_RATE if settings.recipe == "fine_tune" else None)
    settings = dataclasses.replace(settings, epochs=epochs, learning_rate=rate)
    return Recipe.of(settings, images, context.cluster.replicas)


def _take_steps(
    tuned: VirtualNetwork, task: int, data: Data, recipe: Recipe, context: RunContext
) -> float:
    name, intraconnection = tuned.tasks[0].name, (len(tuned.layout.widths),) * 2

    def trains(part: Part) -> bool:
        return part.kind == "head" or part.units == intraconnection

    def rate(part: Part) -> float:
        return HEAD_RATE if part.kind == "head" else 1.0

    def progress(label: str, done: int, total: int) -> None:
        data.train.pixels.free_mapped_pages()
        context.progress(f"tuning {name}", done, total)

    folder = context.run_dir / runs.CHECKPOINTS / f"tuning-{task}"
    scorer, cluster = context.scorer(tuned), context.cluster
    loop = Loop(tuned, None, {name: data}, recipe, context.settings, cluster, scorer, folder)
    return loop.run([Phase("tuning", [1], trains=trains, rate=rate)], progress, context.callbacks)


def _scale_head(tuned: VirtualNetwork, factor: float, context: RunContext) -> None:
    context.cluster.set_by_chief(tuned.body.head.weights, lambda: scale_logits(tuned, 1, 1, factor))


def _log_result(result: TuningResult, target: Target, gains: bool, level: int) -> None:
    frozen, tuned = (
        "unknown" if score is None else f"{target.metric} {target.score_in_words(score)}"
        for score in (result.frozen, result.tuned)
    )
    _log.info(
        'On the %d validation images of task "%s", frozen gets %s and tuned %s. That is %s gain. '
        "The tuned level is %s.",
        *(result.examples, result.task, frozen, tuned, "a" if gains else "no clear"),
        f"kept as level {level}" if result.kept else "dropped",
    )
