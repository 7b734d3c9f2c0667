"""The linear probe: fits heads to a frozen trunk, through which each image passes once."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dvn_tf.data import Data, Split, cache
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.cross_validation import Head, Rows, Teach, fit_head
from dvn_tf.evaluation.unknown import fit_detector
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.architecture import BYTES_PER_WEIGHT
from dvn_tf.spec.settings import DEFAULT_UNKNOWN
from dvn_tf.storage.digests import among
from dvn_tf.training.exemplars import Kept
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
            fitted[name] = _fit_task(net, task, context.data[name], context)
        mirrored = {name: each.mirrored for name, each in fitted.items()}
        kept = {name: each.kept for name, each in fitted.items() if each.kept}
        return Outcome(net, mirrored=mirrored, kept=kept)

    def in_words(self) -> str:
        return "heads on the frozen trunk"


class _Fitted(NamedTuple):
    """Whether the heads learnt mirror images too, and the exemplars, if the target has any."""

    mirrored: bool
    kept: Kept | None


def _fit_task(net: VirtualNetwork, task: int, data: Data, context: RunContext) -> _Fitted:
    """Fits and calibrates each level's head, on the images and on any earlier exemplars."""
    known, images = net.tasks[task - 1], data.train
    if known.hidden:
        raise DvnError(f'a solved phase fits one dense layer; task "{known.name}" has hidden ones')
    copies = 1 if data.flip is False else 2
    with level_features(net, task, images, copies, context) as tables:
        mirrored = context.mirrors(known.name, data, tables[-1])
        if not mirrored:
            tables, copies = [table.every(copies) for table in tables], 1
        rows = Rows.of(images, copies, context.digests)
        digests = np.repeat(images.digests, copies, axis=0)
        scales: Sequence[float] = [1.0] * len(tables)
        if earlier := context.exemplars.get(known.name):
            old = earlier.train.select(np.flatnonzero(~among(earlier.train.digests, digests)))
            for table, features in zip(tables, old.levels, strict=True):
                table.append(features)
            tuned_on = among(old.digests, *context.digests.tuned.values())
            rows = rows.followed_by(Rows(old.labels, old.labels, old.groups, tuned_on))
            digests, scales = np.concatenate([digests, old.digests]), earlier.logit_scales
        fit_levels(net, task, tables, rows, context, scales=scales)
        return _Fitted(mirrored, Kept.of(known.target, tables, rows, digests, scales))


def fit_levels(
    net: VirtualNetwork,
    task: int,
    tables: Sequence[FeatureTable],
    rows: Rows,
    context: RunContext,
    *,
    scales: Sequence[float] = (),
    teachers: Sequence[Teach | None] = (),
    learns: np.ndarray | None = None,
) -> list[Head]:
    """Sets each level's head and detector. Only the chief gets the heads back.

    Each level may have a factor for its logits, and a teacher for the rows after the labelled ones.
    """
    name, target, seed = net.tasks[task - 1].name, net.tasks[task - 1].target, context.settings.seed

    def fit() -> list[Head]:
        heads = []
        for level, table in enumerate(tables, 1):
            scale = scales[level - 1] if len(scales) else 1.0
            teach = teachers[level - 1] if teachers else None
            labelled = table.first(len(rows.labels))
            head = fit_head(table if teach else labelled, rows, target, seed, teach, learns)
            net.body.head.assign(task, level, [scale * head.kernel, scale * head.bias])
            if width := net.architecture.detector_features(task, level):
                share = context.settings.unknown or DEFAULT_UNKNOWN
                ignored = net.architecture.detector_ignores(task, level)
                detector = fit_detector(
                    labelled, rows, width, target.prototypes, share, seed, ignored
                )
                net.body.detector.assign(task, level, detector)
            found = name, level, head.penalty, target.metric, head.validated
            _log.debug("%s level %d: L2 penalty %g, cross-validated %s %s", *found)
            context.progress(f"heads of {name}", level, len(tables))
            heads.append(head)
        return heads

    weights = [*net.body.head.weights, *net.body.detector.weights]
    return context.cluster.set_by_chief(weights, fit) or []


def rows_per_image(data: Data) -> int:
    """A labelled image has a row of features, and another for its mirror image if that is used."""
    return 2 if data.flip else 1


def features_with_unlabelled(
    net: VirtualNetwork, task: int, data: Data, unlabelled: Split, context: RunContext
) -> contextlib.AbstractContextManager[list[FeatureTable]]:
    """`level_features` of the training images, and then of unlabelled ones.

    Mirror images of the unlabelled photos would double the time, and gain nothing.
    """
    copies = np.repeat([rows_per_image(data), 1], [len(data.train), len(unlabelled)])
    return level_features(net, task, data.train + unlabelled, copies, context)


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
