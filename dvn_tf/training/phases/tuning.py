"""Tuning: one more level for a task, with a private copy of the trunk's last blocks."""

import dataclasses
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np

from dvn_tf.data import Data, Split
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.calibration import inverse_temperature_for, scale_logits
from dvn_tf.evaluation.scoring import Scorer
from dvn_tf.network.cpu.threads import on_cpu
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.network.trunks import copy_trunk, with_levels
from dvn_tf.pretrained.linear_probe import folds
from dvn_tf.spec.accuracy import with_interval
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Part, Phase, Plan
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.settings import Settings
from dvn_tf.storage import files, runs
from dvn_tf.training import checkpoints, hardware
from dvn_tf.training.cluster import Cluster
from dvn_tf.training.loop import Loop
from dvn_tf.training.phases.linear_probe import fit_heads, leak_groups

# With fewer training images, the validation part could not tell a gain of a few points from luck.
MIN_IMAGES = 1000
VALIDATION_PARTS, MAX_VALIDATION_IMAGES = 7, 2000
LEARNING_RATE, HEAD_RATE = 6e-4, 0.1
# The fitted head is sure of every training image, and so would leave the blocks nothing to learn.
HEAD_LOGIT_SCALE = 0.25
EPOCHS, MAX_IMAGES_SEEN = 8, 40_000

_log = logging.getLogger(__name__)


def tasks_to_tune(tune: str, data: Mapping[str, Data]) -> list[str]:
    """Those for which the `tune` setting asks for a try."""
    least = {"always": 0, "auto": MIN_IMAGES, "never": math.inf}[tune]
    return [name for name, each in data.items() if len(each.train) >= least]


def check_tuning(
    plan: Plan, settings: Settings, data: Mapping[str, Data], callbacks: Sequence[object]
) -> None:
    """Refuses what cannot apply, and says which settings of steps will have no use."""
    if not plan.tunable and settings.tune == "always":
        raise DvnError("tune=always is for the method exits, as with pretrained=mobilenetv2")
    if plan.stepped or (plan.tunable and tasks_to_tune(settings.tune, data)):
        return
    if callbacks:
        raise DvnError(
            "callbacks follow steps and epochs, and heads on a frozen trunk take none; "
            'leave them out, or give tune="always"'
        )
    options = ("epochs", "batch_size", "learning_rate", "weight_decay")
    if given := [name for name in options if getattr(settings, name) is not None]:
        _log.warning("Only tuning would use %s, and no task is tuned.", " and ".join(given))


@dataclass(frozen=True)
class Tuner:
    """Each task is tuned in a network of its own, so that nothing of `net` can change."""

    net: VirtualNetwork
    settings: Settings
    cluster: Cluster
    run_dir: Path
    callbacks: Sequence[keras.callbacks.Callback]
    progress: Progress

    def run(self, data: Mapping[str, Data]) -> tuple[VirtualNetwork, list[dict[str, Any]]]:
        """The network with the levels that were kept, and what was found for each try."""
        tried, rows = tasks_to_tune(self.settings.tune, data), []
        kept: dict[int, VirtualNetwork] = {}
        if self.settings.tune == "auto" and (few := [name for name in data if name not in tried]):
            _log.info(
                "The trunk stays frozen for %s. Tuning needs %s training images, or --tune=always.",
                *(", ".join(few), f"{MIN_IMAGES:,}"),
            )
        for name in tried:
            task = self.net.layout.locate(name)[0]
            tuned, row = self._tune(task, data[name])
            rows.append(row)
            kept |= {task: tuned} if row["kept"] else {}
        with self.cluster.strategy.scope():
            return with_levels(self.net, kept) if kept else self.net, rows

    def _tune(self, task: int, whole: Data) -> tuple[VirtualNetwork, dict[str, Any]]:
        name, tuned = self.net.tasks[task - 1].name, self._copy(task)
        train, validation = _divided(whole.train, self.settings.seed)
        # Only callbacks have a use for scores between the epochs.
        watched = validation.select(np.arange(len(validation) if self.callbacks else 0))
        data, scorer = (
            dataclasses.replace(whole, train=train, held_out=watched),
            Scorer(tuned, self.cluster),
        )
        recipe = self._recipe(len(train))
        _log.info(
            'Tuning blocks %d to %d for task "%s" in %s: %d epochs of %d images, validating on %d.',
            *(*tuned.layout.spans[-1], name, tuned.compute_dtype),
            *(recipe.epochs, len(train), len(validation)),
        )
        before = self._fit_head(scorer, data, validation).argmax(1) == validation.labels
        self._adjust_head(tuned, HEAD_LOGIT_SCALE)
        self._take_steps(task, scorer, data, recipe)
        logits = self._fit_head(scorer, data, validation)
        after = logits.argmax(1) == validation.labels

        gains = is_gain(before, after)
        if kept := gains or self.settings.tune == "always":
            fit_heads(scorer, 1, whole, self.settings.seed, self.progress)
            if len(set(validation.labels)) > 1:
                # The blocks have seen the folds' images, so only these show how sure it may be.
                self._adjust_head(tuned, inverse_temperature_for(logits, validation.labels))
        shares = [float(each.mean()) if len(each) else None for each in (before, after)]
        frozen, now = (with_interval(s, len(after)) if s is not None else "unknown" for s in shares)
        outcome = (
            f"is kept as level {len(self.net.layout.levels(task)) + 1}" if kept else "is dropped"
        )
        _log.info(
            'On the %d validation images of task "%s", frozen gets %s and tuned %s. %s The tuned '
            "level %s.",
            *(
                len(after),
                name,
                frozen,
                now,
                f"That is {'a' if gains else 'no clear'} gain.",
                outcome,
            ),
        )
        facts = {"task": name, "kept": kept, "frozen": shares[0], "tuned": shares[1]}
        numbers = {key: getattr(recipe, key) for key in ("epochs", "batch_size", "learning_rate")}
        return tuned, facts | {"examples": len(after), **numbers}

    def _copy(self, task: int) -> VirtualNetwork:
        """The task's top level alone. Its last unit has all the blocks after the first exit."""
        layout, backbone = self.net.layout, self.net.architecture.backbone
        *lower, top = (layout.spans[unit - 1] for unit in layout.units(task))
        shared = [span for span in lower if span[1] <= backbone.exits[0]] or lower[:1]
        spans = [*shared, (shared[-1][1] + 1 if shared else 0, top[1])]
        alone = Layout([[range(1, len(spans) + 1)]], spans=spans)
        # A CPU's depthwise convolutions are slower in 16 bits.
        plain = self.settings.precision == "auto" and on_cpu()
        dtype = "float32" if plain else hardware.dtype_policy(self.settings.precision)
        with self.cluster.strategy.scope():
            tuned = VirtualNetwork([self.net.tasks[task - 1]], backbone, alone, seed=0, dtype=dtype)
        copy_trunk(self.net, tuned, {(1, 1): layout.locate(task)})
        return tuned

    def _recipe(self, images: int) -> Recipe:
        settings = self.settings
        epochs = settings.epochs or min(EPOCHS, math.ceil(MAX_IMAGES_SEEN / images))
        rate = settings.learning_rate or (LEARNING_RATE if settings.recipe == "fine_tune" else None)
        settings = dataclasses.replace(settings, epochs=epochs, learning_rate=rate)
        return Recipe.of(settings, images, self.cluster.replicas)

    def _take_steps(self, task: int, scorer: Scorer, data: Data, recipe: Recipe) -> None:
        tuned, folder = scorer.net, self.run_dir / runs.CHECKPOINTS / f"tuning-{task}"
        private = (len(tuned.layout.spans),) * 2

        def newest() -> bytes:
            with files.writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
            return checkpoints.newest(folder / runs.CHECKPOINTS)

        def trains(part: Part) -> bool:
            return part.kind == "head" or part.units == private

        def rate(part: Part) -> float:
            return HEAD_RATE if part.kind == "head" else 1.0

        def progress(label: str, done: int, total: int) -> None:
            data.train.pixels.release()
            self.progress(f"tuning {tuned.tasks[0].name}", done, total)

        state, by_name = (
            checkpoints.decode(self.cluster.from_chief(newest)),
            {tuned.tasks[0].name: data},
        )
        loop = Loop(
            tuned, None, by_name, recipe, self.settings, self.cluster, scorer, folder, state, False
        )
        loop.run([Phase("tuning", [1], trains=trains, rate=rate)], progress, self.callbacks)

    def _fit_head(self, scorer: Scorer, data: Data, validation: Split) -> np.ndarray:
        """Fits the head to the blocks as they are, and returns its logits for `validation`."""
        fit_heads(scorer, 1, data, self.settings.seed, self.progress)
        batches = scorer.logits(1, len(validation), validation.take, self.progress)
        return np.hstack([np.empty((1, 0, len(data.classes))), *batches])[0]

    def _adjust_head(self, tuned: VirtualNetwork, factor: float) -> None:
        self.cluster.set_by_chief(
            tuned.body.head.weights, lambda: scale_logits(tuned, 1, 1, factor)
        )


def is_gain(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether more answers are right on the same images, by over one standard error."""
    return bool(after.sum() - before.sum() > math.sqrt(np.sum(after != before)))


def _divided(images: Split, seed: int) -> tuple[Split, Split]:
    """The images to train on, and those to validate on."""
    parts = max(VALIDATION_PARTS, math.ceil(len(images) / MAX_VALIDATION_IMAGES))
    aside = folds(images.labels, leak_groups(images), parts, np.random.default_rng(seed)) == 0
    return images.select(np.flatnonzero(~aside)), images.select(np.flatnonzero(aside))
