"""The linear probe: fits heads to a frozen trunk, through which each image passes once."""

import contextlib
import functools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dvn_tf.data import Data, Split, cache
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.cross_validation import Rows, fit_head
from dvn_tf.evaluation.unknown import fit_detector
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.pretrained.linear_probe import Features
from dvn_tf.spec.architecture import BYTES_PER_WEIGHT
from dvn_tf.spec.settings import DEFAULT_UNKNOWN
from dvn_tf.storage.digests import among
from dvn_tf.training.exemplars import Kept, training_exemplars
from dvn_tf.training.features import FeatureTable
from dvn_tf.training.phases.base import Outcome, PhaseExecutor, RunContext

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LinearProbe(PhaseExecutor):
    """Fits every level's head of these tasks. It has no checkpoints: a stopped run fits again."""

    tasks: Sequence[int]

    def run(self, net: VirtualNetwork, context: RunContext) -> Outcome:
        fitted = {}
        for task in self.tasks:
            name = net.tasks[task - 1].name
            fitted[name] = fit_heads(net, task, context.data[name], context)
        mirrored = {name: each.mirrored for name, each in fitted.items()}
        kept = {name: each.kept for name, each in fitted.items() if each.kept}
        return Outcome(net, mirrored=mirrored, kept=kept)

    def in_words(self) -> str:
        return "heads on the frozen trunk"


class Fitted(NamedTuple):
    """Whether the heads learnt mirror images too, and the exemplars, if the target has any."""

    mirrored: bool
    kept: Kept | None


def fit_heads(net: VirtualNetwork, task: int, data: Data, context: RunContext) -> Fitted:
    """Fits and calibrates each level's head, on the images and on any earlier exemplars."""
    known, images = net.tasks[task - 1], data.train
    if known.hidden:
        raise DvnError(f'a solved phase fits one dense layer; task "{known.name}" has hidden ones')
    copies = 1 if data.flip is False else 2
    with level_features(net, task, images, copies, context) as tables:
        mirrored = context.mirrors(known.name, data, tables[-1])
        if not mirrored:
            tables, copies = [table.every(copies) for table in tables], 1
        rows, digests = Rows.of(images, copies), np.repeat(images.digests, copies, axis=0)
        scales: Sequence[float] = [1.0] * len(tables)
        if earlier := context.exemplars.get(known.name):
            old = earlier.train.select(np.flatnonzero(~among(earlier.train.digests, digests)))
            for table, features in zip(tables, old.levels, strict=True):
                table.append(features)
            rows = rows.followed_by(Rows(old.labels, old.labels, old.groups))
            digests, scales = np.concatenate([digests, old.digests]), earlier.logit_scales
        weights = [*net.body.head.weights, *net.body.detector.weights]
        fit = functools.partial(_fit_levels, net, task, tables, rows, scales, context)
        context.cluster.set_by_chief(weights, fit)
        if not known.target.can_gain_classes:
            return Fitted(mirrored, None)
        return Fitted(mirrored, Kept(training_exemplars(tables, rows, digests), scales))


def _fit_levels(
    net: VirtualNetwork,
    task: int,
    tables: Sequence[Features],
    rows: Rows,
    scales: Sequence[float],
    context: RunContext,
) -> None:
    name, target, seed = net.tasks[task - 1].name, net.tasks[task - 1].target, context.settings.seed
    for level, (table, scale) in enumerate(zip(tables, scales, strict=True), 1):
        head = fit_head(table, rows, target, seed)
        net.body.head.assign(task, level, [scale * head.kernel, scale * head.bias])
        if width := net.architecture.detector_features(task, level):
            share = context.settings.unknown or DEFAULT_UNKNOWN
            detector = fit_detector(table, rows, width, target.prototypes, share, seed)
            net.body.detector.assign(task, level, detector)
        found = name, level, head.penalty, target.metric, head.validated
        _log.debug("%s level %d: L2 penalty %g, cross-validated %s %s", *found)
        context.progress(f"heads of {name}", level, len(tables))


@contextlib.contextmanager
def level_features(
    net: VirtualNetwork, task: int, images: Split, copies: int | np.ndarray, context: RunContext
) -> Iterator[list[FeatureTable]]:
    """What each level's head reads. An image with 2 `copies` is followed by its mirror image."""
    image_of = np.repeat(np.arange(len(images)), copies)
    is_repeat = np.diff(image_of, prepend=-1) == 0
    name, count = net.tasks[task - 1].name, len(image_of)

    def take(rows: np.ndarray) -> np.ndarray:
        pixels, is_mirror = images.take(image_of[rows]), is_repeat[rows]
        pixels[is_mirror] = pixels[is_mirror, :, ::-1]
        return pixels

    widths = [net.architecture.head_sizes(task, level)[0] for level in net.layout.levels(task)]
    with contextlib.ExitStack() as files:
        tables = [FeatureTable(files.enter_context(cache.scratch_file()), n) for n in widths]
        cache.require_space(
            count * sum(widths) * BYTES_PER_WEIGHT, f'the features of task "{name}"'
        )
        for batch in context.scorer(net).features(
            task, count, take, context.progress, "features of"
        ):
            for table, features in zip(tables, batch, strict=True):
                if not np.isfinite(features).all():
                    raise DvnError(f'the trunk gives NaN or infinity for images of task "{name}"')
                table.append(features)
        yield tables
