"""Scores a run's trained network on the held-out images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dvn_tf.evaluation.held_out import UnseenImages
from dvn_tf.evaluation.predictions import Predictions
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.storage.exemplars import Exemplars
from dvn_tf.storage.records import Result, Retention
from dvn_tf.training.exemplars import Kept, score_and_keep
from dvn_tf.training.parent import Findings, Parent
from dvn_tf.training.phases.base import RunContext


@dataclass(frozen=True)
class Evaluation:
    """The record's rows, the predictions behind them, and what is `carried` over from a parent.

    `exemplars` are those of the tasks that the run has fitted.
    """

    results: tuple[Result, ...]
    retention: tuple[Retention, ...]
    scored: Sequence[Predictions]
    carried: Findings
    exemplars: Mapping[str, Exemplars]


def evaluate_run(
    net: VirtualNetwork,
    unseen: Mapping[str, UnseenImages],
    kept: Mapping[str, Kept],
    parent: Parent | None,
    context: RunContext,
) -> Evaluation:
    """Scores every level. An old task whose images are gone keeps its results, if unchanged."""
    scorer = context.scorer(net)
    scored, exemplars = list[Predictions](), {}
    for task, name in enumerate(net.layout.names, 1):
        if name in kept:
            earlier = context.exemplars[name].held_out if name in context.exemplars else None
            images, digests = unseen[name].images, context.digests
            levels, rows = score_and_keep(scorer, task, images, earlier, digests, context.progress)
            unknown = context.settings.unknown or 0.0
            exemplars[name] = Exemplars(kept[name].rows, rows, kept[name].logit_scales, unknown)
            scored += levels
        elif name in unseen:
            scored += scorer.score(task, unseen[name].images, context.progress)
    results = [Result(**Result.nested(x.scores()), seen=unseen[x.task.name].seen) for x in scored]
    if parent is None:
        return Evaluation(tuple(results), (), scored, Findings(), exemplars)
    unscored = set(net.layout.names) - {result.task for result in results if result.examples}
    carried = parent.findings_that_hold(net, unscored)
    results = [
        *(result for result in results if result.task not in carried.tasks),
        *carried.results,
    ]
    results.sort(key=lambda result: net.layout.locate(result.task, result.level))
    new_images = next((data.held_out for data in context.data.values()), None)
    retention = parent.retention(scorer, scored, carried, new_images, context.progress)
    return Evaluation(tuple(results), tuple(retention), scored, carried, exemplars)
