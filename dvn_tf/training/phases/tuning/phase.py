"""Fine-tuning of a pretrained trunk, with the paper's joint loss over tasks and levels."""

import logging
import math
from collections.abc import Mapping, Sized
from dataclasses import dataclass

import msgspec

from dvn_tf.data import Data
from dvn_tf.evaluation.gains import Comparison, gains
from dvn_tf.network.cpu.threads import on_cpu
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.words import counted, some
from dvn_tf.storage.digests import Digests
from dvn_tf.storage.records import TuningResult
from dvn_tf.training import hardware
from dvn_tf.training.phases.base import Outcome, PhaseExecutor, RunContext
from dvn_tf.training.phases.tuning import steps, thresholds
from dvn_tf.training.phases.tuning.copies import Copy, NewTopLevel, WholeTrunk
from dvn_tf.training.phases.tuning.photos import MIN_IMAGES, TuningPhotos

_log = logging.getLogger(__name__)


def tasks_to_tune(
    tune: str, data: Mapping[str, Data], unlabelled: Mapping[str, Sized]
) -> list[str]:
    """The tasks whose number of photos, labelled or not, is a reason to tune under that setting."""
    fewest = {"always": 0, "auto": MIN_IMAGES, "never": math.inf}[tune]
    return [n for n, each in data.items() if len(each.train) + len(unlabelled.get(n, ())) >= fewest]


@dataclass(frozen=True)
class Tuning(PhaseExecutor):
    """Tunes a copy of the network, and keeps it if validation shows a gain and no task loses.

    It is `expected` unless the tasks are too small even with all their unlabelled photos.
    """

    expected: bool

    def run(self, net: VirtualNetwork, context: RunContext) -> Outcome:
        if not (copy := _copy_to_tune(net, context)):
            return Outcome(net)
        photos = TuningPhotos.of_all(copy.net.tasks, context)
        recipe = steps.recipe_for(photos, context)
        _log.info(
            "Tuning for %s in %s, in batches of %d photos a task.%s",
            *(counted(recipe.epochs, "epoch"), copy.net.compute_dtype, recipe.batch_size),
            "".join(f"\n  {name}: {each.in_words()}" for name, each in photos.items()),
        )
        frozen = {
            n: each.fit_heads(copy.net, context, final=False)[0] for n, each in photos.items()
        }
        factors = thresholds.corrections(copy)
        earlier_seconds = steps.take_steps(copy, photos, recipe, context)
        tuned = {n: each.fit_heads(copy.net, context, final=True) for n, each in photos.items()}
        thresholds.correct(copy, factors)

        def judge() -> bytes:
            tasks = {n: Comparison(frozen[n], tuned[n][0], photos[n].rows.groups) for n in photos}
            return msgspec.json.encode(_judge(copy, tasks, photos, recipe, context.settings.tune))

        results = msgspec.json.decode(context.cluster.from_chief(judge), type=list[TuningResult])
        if not results[0].kept:
            return Outcome(net, tuning=results, earlier_seconds=earlier_seconds)
        with context.cluster.strategy.scope():
            net = copy.merged()
        learnt = {name: each.train.digests for name, each in photos.items()}
        return Outcome(
            net,
            kept={name: exemplars for name, (_, exemplars) in tuned.items() if exemplars},
            learnt=Digests(tuned=learnt),
            tuning=results,
            tuned_shared_weights=not context.old or len(photos) > 1,
            earlier_seconds=earlier_seconds,
        )

    def in_words(self) -> str | None:
        return "fine-tuning" if self.expected else None


def _copy_to_tune(net: VirtualNetwork, context: RunContext) -> Copy | None:
    """A new network's tasks are all tuned, if one has enough photos: the trunk must suit each."""
    settings, data = context.settings, context.data
    useful = {name: lesson.unlabelled.images for name, lesson in context.lessons.items()}
    tasks = tasks_to_tune(settings.tune, data, useful)
    if settings.tune == "auto" and (not tasks or context.old) and len(tasks) < len(data):
        _log.info(
            "The trunk stays frozen for %s. Tuning needs %s photos of a task, or --tune=always.",
            *(", ".join(name for name in data if name not in tasks), f"{MIN_IMAGES:,}"),
        )
    if not tasks:
        return None
    # A CPU's depthwise convolutions are slower in 16 bits.
    in_float32 = settings.precision == "auto" and on_cpu()
    dtype = "float32" if in_float32 else hardware.dtype_policy(settings.precision)
    with context.cluster.strategy.scope():
        return NewTopLevel(net, tasks, dtype) if context.old else WholeTrunk(net, dtype)


def _judge(
    copy: Copy,
    tasks: Mapping[str, Comparison],
    photos: Mapping[str, TuningPhotos],
    recipe: Recipe,
    tune: str,
) -> list[TuningResult]:
    """Decides whether the tuned blocks are kept, and says why."""
    gained = gains(list(tasks.values()), copy.evidence)
    losers = [name for name, each in tasks.items() if each.loses]
    kept, results, lines = tune == "always" or (gained and not losers), [], []
    for name, each in tasks.items():
        target, examples = photos[name].task.target, int(photos[name].aside.sum())
        for level, before, after in zip(copy.levels(name), each.before, each.after, strict=True):
            result = TuningResult(
                task=name,
                level=level,
                kept=kept,
                frozen=before.validated,
                tuned=after.validated,
                examples=examples,
                epochs=recipe.epochs,
                batch_size=recipe.batch_size,
                learning_rate=recipe.learning_rate,
            )
            results.append(result)
            if result.frozen is not None and result.tuned is not None:
                was, now = map(target.score_in_words, (result.frozen, result.tuned))
                lines.append(
                    f"  {name} level {level}: {target.metric} {was} frozen and {now} tuned"
                )
    verdict = "Tuning lowers the validation loss" if gained else "Tuning brings no clear gain"
    harm = f", {'but' if gained else 'and'} makes more mistakes on {some(losers)}" if losers else ""
    ending = "The tuned blocks are kept." if kept else "The trunk stays frozen."
    _log.info("%s", "\n".join([f"{verdict}{harm}. {ending}", *lines]))
    return results
