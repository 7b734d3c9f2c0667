"""Which unlabelled photos a task may learn from: none that has a relative among the held-out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dvn_tf.data import Data, Split, load_data
from dvn_tf.data.relatives import find_relatives
from dvn_tf.data.source import Source, parse_source
from dvn_tf.spec.progress import Progress
from dvn_tf.storage.digests import Digests, among

HeldOut = tuple[Split, Source]


@dataclass(frozen=True)
class Candidates:
    """The photos that are left, and how many were left out for each reason.

    `relatives` has, for each photo, the training image that it is a near-copy of, or -1.
    """

    images: Split
    relatives: np.ndarray
    held_out: int
    labelled: int


def held_out_parts(
    data: Mapping[str, Data], old: Sequence[Split], progress: Progress
) -> list[HeldOut]:
    """All that the model may be scored on, with any test part that the run itself leaves alone."""
    parts = [(images, Source()) for images in old]
    for each in data.values():
        source = _source(each)
        parts.append((each.held_out, source))
        for part in sorted({"val", "test"} & each.parts.keys()) if each.source else ():
            if each.split_made or each.parts.keys() >= {"val", "test"}:
                other = load_data(
                    each.source,
                    held_out=part,
                    image_shape=each.image_shape,
                    preprocessing=each.preprocessing,
                    skip_unreadable=True,
                    for_evaluation=True,
                    progress=progress,
                )
                parts.append((other.held_out, source))
    return parts


def choose_candidates(
    images: Split, data: Data, held_out: Sequence[HeldOut], digests: Digests, progress: Progress
) -> Candidates:
    """Leaves out the relatives of held-out images, and the copies of training images."""
    folder = data.unlabelled or ""
    relatives = find_relatives(images, data.train, _source(data), progress, folder)
    is_labelled = among(images.digests, data.train.digests)
    leaks = digests.was_held_out(images.digests)
    for part, source in held_out:
        leaks |= find_relatives(images, part, source, progress, folder) >= 0
    kept = np.flatnonzero(~leaks & ~is_labelled)
    counts = int(np.sum(leaks & ~is_labelled)), int(is_labelled.sum())
    return Candidates(images.select(kept), relatives[kept], *counts)


def _source(data: Data) -> Source:
    return parse_source(data.source) if data.source else Source()
